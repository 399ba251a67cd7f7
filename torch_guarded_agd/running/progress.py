"""The progress bar of `minimize`."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ..core.run import Run


def is_wanted(option: bool | None) -> bool:
    """None asks for a bar on a terminal or in a notebook."""
    if option is None:
        return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return option


@contextmanager
def progress_bar(
    run: Run, spent: int, total: int, wanted: bool | None
) -> Iterator[Callable[[], None]]:
    """Gives a function that draws the calls beyond `spent`. Only the first rank draws."""
    if not is_wanted(wanted) or run.space.ranks.rank != 0:
        yield lambda: None
        return
    from tqdm.auto import tqdm  # In a notebook this loads widgets, so only when it is wanted.

    def draw() -> None:
        best = run.best
        shown = [f"loss={best.f:.6g} |g|={best.grad_norm:.2g}"]
        shown += [f"{name}={value:.3g}" for name, value in (best.terms or {}).items()]
        if (error := run.findings.get("validation_error")) is not None:
            shown.append(f"validation={error:.4g}")
        bar.set_postfix_str(" ".join(shown), refresh=False)
        bar.update(run.tally.calls - spent - bar.n)

    with tqdm(total=total, unit="call") as bar:
        try:
            yield draw
        finally:
            draw()
