"""Bayesian optimisation in BoTorch, with its own optimizers and with the adapters."""

from __future__ import annotations

import time
import warnings
from statistics import mean, median
from typing import Any

import torch

from torch_guarded_agd import adapters

from ..harness.meter import in_fresh_processes
from ..harness.tables import table

_FUNCTIONS = {"Branin": {}, "Hartmann": {"dim": 6}}
_SETUPS = {
    "BoTorch's own": ({}, {}),
    "The adapters": (
        {"optimizer": adapters.botorch.fit},
        {"gen_candidates": adapters.botorch.gen_candidates},
    ),
}


def loop(name: str, setup: str, seed: int, rounds: int) -> tuple[float, float]:
    """The CPU seconds, and by how much the best value found misses the true minimum."""
    from botorch import test_functions
    from botorch.acquisition import LogExpectedImprovement
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf
    from gpytorch.mlls import ExactMarginalLogLikelihood

    warnings.simplefilter("ignore")
    torch.manual_seed(seed)
    function: Any = getattr(test_functions, name)(**_FUNCTIONS[name])
    (low, high), (fitting, searching) = function.bounds, _SETUPS[setup]
    X, cube = torch.rand(10, function.dim, dtype=low.dtype), torch.stack([0 * low, 0 * low + 1])
    began = time.process_time()
    for _ in range(rounds):
        Y = -function(low + (high - low) * X)[:, None]
        model = SingleTaskGP(X, Y)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), **fitting)
        new, _ = optimize_acqf(
            LogExpectedImprovement(model, Y.max()), cube, 1, 20, 256, **searching
        )
        X = torch.cat([X, new])
    lowest = function(low + (high - low) * X).min().item()
    return time.process_time() - began, lowest - function.optimal_value


def run(quick: bool, workers: int) -> str:
    """Over five seeds."""
    seeds, rounds = (1, 2) if quick else (5, 25)
    keys = [(name, setup) for name in _FUNCTIONS for setup in _SETUPS]
    tasks = [(*key, seed, rounds) for key in keys for seed in range(seeds)]
    results = iter(in_fresh_processes(loop, tasks, workers, "BoTorch"))

    def row(key: tuple[str, str]) -> list[str]:
        seconds, misses = zip(*(next(results) for _ in range(seeds)), strict=True)
        return [*key, f"{mean(seconds):.1f}", f"{median(misses):.2g}"]

    return table(
        ["", "", "CPU seconds, mean", "Best value over the minimum, median"], map(row, keys)
    )
