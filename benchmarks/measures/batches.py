"""Problems solved a second by the batch functions and their peers, on one thread."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from statistics import median
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_guarded_agd import minimize_batch

from ..harness.jax_peer import fitted, loaded_jax
from ..harness.meter import in_fresh_processes, peak_bytes
from ..harness.tables import table
from ..problems.batches import BATCHES, TIMES, Batch, decays, spots, two_decays

_ROWS = {"decays": 20_000, "bounded decays": 20_000, "starts": 5000, "clusters": 256}
_OURS, _LOOP, _OPTIMISTIX, _BOTORCH = "Ours", "A SciPy loop", "Optimistix", "BoTorch's L-BFGS-B"
_COMPILED = "Ours, compiled"

_LOOP_ROWS = 500
"""A loop's speed does not depend on the rows, so it gets only these."""

_SAME_FIT, _STATIONARY = 1e-6, 1e-4
"""A fit is solved within this share of the lowest loss that any solver has found. Any other problem
has several minima, and is solved where the norm of its projected gradient is below the second."""


def _values(batch: Batch, x: Any) -> tuple[Any, Any]:
    leaf = torch.tensor(x).view(-1, batch.start.shape[1]).requires_grad_()
    losses = batch.fun(leaf)
    return losses.detach().numpy(), torch.autograd.grad(losses.sum(), leaf)[0].numpy()


def _compiled(batch: Batch) -> Tensor:
    report = batch.solve(compile=True)
    assert not report.compile_note, report.compile_note
    return report.x


def _scipy(batch: Batch) -> Tensor:
    from scipy.optimize import least_squares, minimize

    t, bounds = TIMES.numpy(), [(batch.lower, batch.upper)] * batch.start.shape[1]
    options: Any = {"method": "lm"} if batch.lower is None else {"bounds": bounds[0]}

    def solve(row: int) -> Any:
        x = batch.start[row].numpy()
        if batch.data:
            y = batch.data[0][row].numpy()
            return least_squares(
                lambda p: two_decays(p, t, np.exp) - y, x, x_scale="jac", **options
            ).x
        return minimize(
            lambda p: [v[0] for v in _values(batch, p)],
            x,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options={"ftol": 0},
        ).x

    return torch.tensor(np.array([solve(row) for row in range(len(batch.start))]))


def _botorch(batch: Batch) -> Tensor:
    from botorch.optim.batched_lbfgs_b import fmin_l_bfgs_b_batched

    bounds = None if batch.lower is None else [(batch.lower, batch.upper)] * batch.start.shape[1]
    found = fmin_l_bfgs_b_batched(lambda x: _values(batch, x), batch.start.numpy(), bounds, factr=0)
    return torch.tensor(found[0])


def _optimistix() -> Callable[[Batch], Tensor]:
    jax = loaded_jax()
    t = jax.numpy.asarray(TIMES.numpy())

    def one(x: Any, y: Any) -> Any:
        return fitted(lambda p, y: two_decays(p, t, jax.numpy.exp) - y, x, y)

    many = jax.jit(jax.vmap(one))
    return lambda batch: torch.tensor(np.array(many(batch.start.numpy(), batch.data[0].numpy())))


def measure(name: str, solver: str, rows: int) -> tuple[float, Tensor]:
    """Rows for each CPU second, after a run that warms up or compiles; and their scores."""
    warnings.simplefilter("ignore")
    batch = BATCHES[name](rows).first(_LOOP_ROWS if solver == _LOOP else rows)
    plain = {_OURS: lambda batch: batch.solve().x, _LOOP: _scipy, _BOTORCH: _botorch}
    solve, seconds = (plain | {_COMPILED: _compiled}).get(solver) or _optimistix(), []
    solve(batch if solver in (_OPTIMISTIX, _COMPILED) else batch.first(5))
    for _ in range(1 if solver == _LOOP else 7):
        began, x = time.process_time(), solve(batch)
        seconds.append(time.process_time() - began)
    if batch.data:
        return len(x) / median(seconds), batch.fun(x, *batch.data).square().sum(1)
    moved = x - torch.tensor(_values(batch, x.numpy())[1])
    moved = moved if batch.lower is None else moved.clamp(batch.lower, batch.upper)
    return len(x) / median(seconds), (x - moved).norm(dim=1)


def run(quick: bool, workers: int) -> str:
    """A row counts only if it is solved."""
    peers = {"decays": [_LOOP, _OPTIMISTIX], "bounded decays": [_LOOP]}
    ours = [_OURS] if quick else [_OURS, _COMPILED]
    keys = [(name, s) for name in _ROWS for s in (*ours, *peers.get(name, [_LOOP, _BOTORCH]))]
    tasks = [(name, solver, _ROWS[name] // (20 if quick else 1)) for name, solver in keys]
    found = dict(zip(keys, in_fresh_processes(measure, tasks, workers, "batches"), strict=True))

    def solved(name: str, solver: str) -> tuple[float, float]:
        rate, scores = found[name, solver]
        limit = torch.full_like(scores, _STATIONARY)
        if "decays" in name:
            limit = scores.nan_to_num(torch.inf)
            for other in (own[: len(scores)] for key, (_, own) in found.items() if key[0] == name):
                limit[: len(other)] = limit[: len(other)].fmin(other)
            limit *= 1 + _SAME_FIT
        share = (scores <= limit).double().mean().item()
        return share, rate * share

    def row(name: str, solver: str) -> list[str]:
        share, rate = solved(name, solver)
        ratios = [
            "" if solver in (own, _COMPILED) else f"{solved(name, own)[1] / rate:.1f}"
            for own in ours
        ]
        return [name, solver, f"{share:.2%}", f"{rate:,.0f}", *ratios]

    head = ["", "", "Solved", "Solved a second", *(f"{own} over that" for own in ours)]
    return table(head, (row(*key) for key in keys))


def _cost(rows: int) -> list[object]:
    decays(100).solve()
    batch = decays(rows)
    before, began = peak_bytes(), time.process_time()
    report = batch.solve()
    results = sum(own.nbytes for own in vars(report).values() if isinstance(own, Tensor))
    return [
        f"{rows:,}",
        f"{time.process_time() - began:.1f}",
        f"{(peak_bytes() - before - results) / 2**20:.0f}",
    ]


def growth(quick: bool, workers: int) -> str:
    """Time and memory as the rows of decays grow tenfold."""
    sizes = [(rows // (100 if quick else 1),) for rows in (10**5, 10**6)]
    rows = in_fresh_processes(_cost, sizes, workers, "batch growth")
    return table(
        ["Rows of decays", "CPU seconds", "Peak MiB beyond the data and the results"], rows
    )


def _with_and_without_errors(rows: int) -> list[object]:
    batch = spots(rows)

    def seconds(likelihood: bool) -> float:
        began = time.process_time()
        minimize_batch(batch.fun, batch.start, batch.data, progress=False, likelihood=likelihood)
        return time.process_time() - began

    fit, both = map(min, zip(*((seconds(False), seconds(True)) for _ in range(2)), strict=True))
    return [f"{rows:,}", f"{fit:.1f}", f"{both:.1f}", f"{(both - fit) / fit:.2f}"]


def likelihood(quick: bool, workers: int) -> str:
    """What the errors add to the time of a fit."""
    tasks = [(500 if quick else 50_000,)]
    rows = in_fresh_processes(_with_and_without_errors, tasks, workers, "likelihood")
    return table(["Rows", "CPU seconds of the fit", "With errors", "Errors over the fit"], rows)
