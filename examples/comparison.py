"""What the two figure scripts share: the paper's methods, traces of them, and a resumable pool."""

from __future__ import annotations

import argparse
import json
import multiprocessing
import os
import signal
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import torch
from matplotlib.axes import Axes
from tqdm.auto import tqdm

from torch_guarded_agd import GuardedAGD, GuardedQuasiNewton, Report, Status, classic, minimize

LBFGS = "torch L-BFGS"


def methods(c1: float) -> dict[str, Callable[..., torch.optim.Optimizer]]:
    """The five methods of section 5 as supplement E.1 sets them up, and the two default ones.

    Algorithm 3 stores its iterates, as the paper's code did, so that calls per step compare.
    """
    return {
        "GD": partial(classic.GradientDescent, step="semi-adaptive", lr=1.0),
        "RAGD": partial(classic.RestartedAGD, lr=1.0),
        "NCG": partial(classic.NonlinearCG, lr=1.0),
        "Alg. 3": partial(GuardedAGD.paper, c1=c1, memory="store"),
        "C-Alg. 3": partial(GuardedAGD.paper, c1=c1, memory="store", exploit=False),
        "GuardedAGD": GuardedAGD,
        "GuardedQuasiNewton": GuardedQuasiNewton,
    }


COLOURS = {name: f"C{index}" for index, name in enumerate([*methods(1.0), LBFGS])}


@dataclass
class Trace:
    """One run: its totals, and `history` rows of (step, calls, loss, gradient norm, events)."""

    method: str
    seed: int
    converged: bool = False
    steps: int = 0
    calls: int = 0
    loss: float = 0.0
    witnesses: int = 0
    exploited: int = 0
    history: list[Any] = field(default_factory=list)

    def follow(
        self,
        optimizer: torch.optim.Optimizer,
        closure: Callable[[], object],
        calls: int,
        keep: bool,
    ) -> Trace:
        """Run `optimizer` for at most `calls`, and fill this in: `history` too, if `keep`."""

        def record(r: Report) -> None:
            self.history.append((r.iterations, r.evaluations, r.loss, r.grad_norm, r.events))

        callback = record if keep else None
        end = minimize(optimizer, closure, max_evals=calls, callback=callback, progress=False)
        self.converged, self.loss = end.status is Status.CONVERGED, end.loss
        self.steps, self.calls = end.iterations, end.evaluations
        self.witnesses, self.exploited = end.witnesses_found, end.witnesses_exploited
        return self

    def draw(self, axes: Axes, x: int, y: int) -> None:
        """Plot two columns of `history`, with the marks of the paper's Figure 1."""
        colour = COLOURS[self.method]
        axes.plot(*([row[i] for row in self.history] for i in (x, y)), colour, label=self.method)
        marks = {"Alg. 3": {"witness": ".", "curvature_step": "D"}, "RAGD": {"restart": "s"}}
        for event, marker in marks.get(self.method, {}).items():
            rows = [row for row in self.history if event in row[4]]
            style: dict[str, Any] = {
                "color": colour,
                "fillstyle": "full" if marker == "." else "none",
            }
            if rows:
                label = f"{self.method}: {event.replace('_', ' ')}"
                axes.plot(*([row[i] for row in rows] for i in (x, y)), marker, label=label, **style)


def parser(description: str | None) -> argparse.ArgumentParser:
    """The flags that both scripts have."""
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--quick", action="store_true", help="a small version, in seconds")
    result.add_argument("--workers", type=int, default=os.cpu_count(), help="processes")
    result.add_argument("--out", type=Path, default=Path("out"), help="for the plot and the runs")
    return result


def run_all(
    run: Callable[[tuple[str, int]], Trace],
    tasks: Sequence[tuple[str, int]],
    log: Path,
    workers: int,
) -> list[Trace]:
    """`run` on each (method, seed). Results are appended to `log`, and not computed twice."""
    log.parent.mkdir(parents=True, exist_ok=True)
    text = log.read_text() if log.exists() else ""
    if not text.endswith("\n"):  # An interruption may have cut the last line short.
        text = text[: text.rfind("\n") + 1]
        log.write_text(text)
    traces = (Trace(**json.loads(line)) for line in text.splitlines())
    done = {(trace.method, trace.seed): trace for trace in traces}
    todo = [task for task in tasks if task not in done]
    if todo:
        context = multiprocessing.get_context("spawn")
        try:
            with context.Pool(workers, _prepare_worker) as pool, log.open("a") as file:
                results = pool.imap_unordered(run, todo)
                for trace in tqdm(results, total=len(tasks), initial=len(tasks) - len(todo)):
                    done[trace.method, trace.seed] = trace
                    print(json.dumps(asdict(trace)), file=file, flush=True)
        except KeyboardInterrupt:
            raise SystemExit(f"Interrupted. Run it again to resume from {log}.") from None
    return [done[task] for task in tasks]


def _prepare_worker() -> None:
    torch.set_num_threads(1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As Markdown."""
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, row)), "|")
