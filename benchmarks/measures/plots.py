"""Performance profiles and convergence curves."""

from __future__ import annotations

import math
from itertools import accumulate
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..harness.solvers import AGD, BASELINE, DENSE, FAST_DENSE, QUASI_NEWTON
from .suite import ENTRANTS, NETWORKS, PROBLEMS, Outcome, select
from .wide import ENTRANTS as WIDE_ENTRANTS

_LABELS = {DENSE: FAST_DENSE}
"""The same method, which a plot shows under one name."""


def _draw(axes: Axes, solver: str, x: list[float], y: list[float]) -> None:
    leading = solver in (QUASI_NEWTON, AGD, BASELINE)
    colour = f"C{ENTRANTS.index(solver)}"
    width, layer = (2.2, 3) if leading else (1.0, 2)
    axes.step(x, y, where="post", label=solver, color=colour, linewidth=width, zorder=layer)


def profiles(suite: list[Outcome], cutest: list[Outcome], path: Path) -> None:
    """The share of instances solved within a factor of the best solver (Dolan and Moré)."""
    figure = Figure(figsize=(13, 4), layout="constrained")
    panels = [("Seven problems", suite, "calls"), ("Seven problems", suite, "seconds")]
    panels.append(("CUTEst", cutest, "calls"))
    for axes, (title, outcomes, field) in zip(figure.subplots(1, 3), panels, strict=True):
        best: dict[tuple[str, int], float] = {}
        for o in outcomes:
            best[o.problem, o.seed] = min(
                getattr(o, field), best.get((o.problem, o.seed), math.inf)
            )
        for solver in ENTRANTS:
            runs = [o for o in outcomes if _LABELS.get(o.solver, o.solver) == solver]
            ratios = [getattr(o, field) / best[o.problem, o.seed] for o in runs]
            factors = [1.0, *sorted(ratio for ratio in ratios if ratio < 32), 32.0]
            if runs:  # Each over the instances that it took part in.
                shares = [sum(r <= factor for r in ratios) / len(runs) for factor in factors]
                _draw(axes, solver, factors, shares)
        axes.set_xscale("log", base=2)
        axes.set(title=title, xlabel=f"{field} / best solver's", ylim=(0, 1.02), xlim=(1, 32))
    figure.axes[0].set_ylabel("share of instances solved")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=90)


def wide(outcomes: list[Outcome], path: Path) -> None:
    """The lowest loss so far on each wide network's first seed. A run ends at the dotted goal."""
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    names = list(dict.fromkeys(o.problem for o in outcomes))
    for axes, name in zip(figure.subplots(1, len(names)), names, strict=True):
        for index, solver in enumerate(WIDE_ENTRANTS):
            best = list(accumulate(select(outcomes, name, solver)[0].losses, min))
            axes.semilogy(best, f"C{index}", label=solver, linewidth=2.2 if index < 3 else 1.0)
        goal = select(outcomes, name, BASELINE)[0].lowest
        axes.axhline(goal, color="grey", linestyle=":")
        axes.set(title=name, xlabel="closure calls")
    figure.axes[0].set_ylabel("loss")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=6)
    figure.savefig(path, dpi=90)


def convergence(outcomes: list[Outcome], path: Path) -> None:
    """The best value so far on each problem's first seed."""
    figure = Figure(figsize=(13, 6), layout="constrained")
    *panels, spare = figure.subplots(2, 4).flat
    for axes, name in zip(panels, PROBLEMS, strict=True):
        for solver in ENTRANTS:
            for run in select(outcomes, name, solver)[:1]:
                best = list(accumulate(run.losses if name in NETWORKS else run.grad_norms, min))
                _draw(axes, solver, list(range(1, len(best) + 1)), best)
        measure = "loss" if name in NETWORKS else "gradient norm"
        axes.set(title=name, xlabel="closure calls", ylabel=measure, yscale="log")
        if name == "mnist":
            axes.set(yscale="linear", ylim=(min(best) * 0.8, min(best) * 1.8))
    spare.axis("off")
    spare.legend(*panels[-1].get_legend_handles_labels(), loc="center")
    figure.savefig(path, dpi=90)
