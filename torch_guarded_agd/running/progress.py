"""The progress bars of `minimize` and of the batch functions."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from ..core.optim.driver import Driver

_BAR: ContextVar[Any] = ContextVar("bar", default=None)


@contextmanager
def shown_bar(total: int, unit: str) -> Iterator[Any]:
    """A bar of tqdm, on which delays are `announced`."""
    from tqdm.auto import tqdm  # In a notebook this loads widgets, so only when it is wanted.

    with tqdm(total=total, unit=unit) as bar:
        token = _BAR.set(bar)
        try:
            yield bar
        finally:
            _BAR.reset(token)


@contextmanager
def announced(delay: str) -> Iterator[None]:
    """The bar, if there is one, says what it is waiting for."""
    show = bar.set_description if (bar := _BAR.get()) is not None else lambda _: None
    try:
        show(delay)
        yield
    finally:
        show("")


def is_wanted(option: bool | None) -> bool:
    """None asks for a bar on a terminal or in a notebook."""
    if option is None:
        return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return option


@contextmanager
def progress_bar(
    driver: Driver, spent: int, total: int, wanted: bool | None
) -> Iterator[Callable[[], None]]:
    """Gives a function that draws the calls beyond `spent`. Only the first rank draws."""
    if not is_wanted(wanted) or driver.run.space.ranks.rank != 0:
        yield lambda: None
        return

    shown: list[str] = []

    def draw() -> None:
        report = driver.report("")
        if not driver.run.is_stale:
            shown[:] = [f"loss={report.loss:.6g} |g|={report.grad_norm:.2g}"]
            shown.extend([f"violation={report.violation:.2g}"] * bool(report.multipliers))
            shown.extend(f"{name}={value:.3g}" for name, value in report.terms.items())
            if report.validation_error is not None:
                shown.append(f"validation={report.validation_error:.4g}")
        bar.set_postfix_str(" ".join(shown), refresh=False)
        bar.update(report.evaluations - spent - bar.n)

    with shown_bar(total, "call") as bar:
        try:
            yield draw
        finally:
            draw()
