"""DeepXDE's Burgers example: both L-BFGS classes from the same Adam run, at equal calls."""

from __future__ import annotations

import contextlib
import copy
import io
import math
import os
import time
from typing import Any

import numpy as np
import torch

from torch_guarded_agd import LBFGS

from ..harness.meter import in_fresh_processes
from ..harness.tables import table
from ..problems.cole_hopf import burgers_solution

_VISCOSITY, _ADAM_STEPS, _CALLS = 0.01 / math.pi, 15_000, 5000
_CLASSES = {"torch.optim.LBFGS": torch.optim.LBFGS, "LBFGS": LBFGS}


def _model(dde: Any) -> Any:
    def residual(x: Any, u: Any) -> Any:
        u_x, u_t = (dde.grad.jacobian(u, x, j=j) for j in (0, 1))
        return u_t + u * u_x - _VISCOSITY * dde.grad.hessian(u, x, i=0, j=0)

    domain = dde.geometry.GeometryXTime(
        dde.geometry.Interval(-1, 1), dde.geometry.TimeDomain(0, 0.99)
    )
    conditions = [
        dde.icbc.DirichletBC(domain, lambda x: 0, lambda _, on_it: on_it),
        dde.icbc.IC(domain, lambda x: -np.sin(np.pi * x[:, :1]), lambda _, on_it: on_it),
    ]
    sizes = {"num_domain": 2540, "num_boundary": 80, "num_initial": 160}
    data = dde.data.TimePDE(domain, residual, conditions, **sizes)
    return dde.Model(data, dde.nn.FNN([2, 20, 20, 20, 1], "tanh", "Glorot normal"))


def _spend(model: Any, calls: int) -> int:
    """A step that ends early, as torch's can after a failed search, is followed by a new run."""
    made = 0
    while made < calls:
        model.opt.state.clear()
        model.opt.param_groups[0].update(max_iter=calls - made, max_eval=calls - made)
        model.train_step(*model.data.train_next_batch()[:2], None)
        made += model.opt.state_dict()["state"][0]["func_evals"]
    return made


def _loss(model: Any) -> float:
    _, terms = model.outputs_losses_train(*model.data.train_next_batch()[:2], None)
    return float(terms.detach().sum())


def measure(seed: int, shortening: int) -> list[list[object]]:
    """One row for each class. Both have DeepXDE's options."""
    os.environ["DDE_BACKEND"] = "pytorch"
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        import deepxde as dde

        dde.config.set_random_seed(seed)
        model, calls, rows = _model(dde), _CALLS // shortening, []
        model.compile("adam", lr=1e-3)
        model.train(iterations=_ADAM_STEPS // shortening, display_every=_ADAM_STEPS)
        start = copy.deepcopy(model.net.state_dict())
        grid = np.stack(np.meshgrid(np.linspace(-1, 1, 256), np.linspace(0, 0.99, 100)), -1)
        points = grid.reshape(-1, 2)
        truth = burgers_solution(points, _VISCOSITY)
        for name, make in _CLASSES.items():
            model.net.load_state_dict(start)
            model.compile("L-BFGS")
            model.opt, began = make(model.opt.param_groups), time.perf_counter()
            made, seconds = _spend(model, calls), time.perf_counter() - began
            error = np.linalg.norm(model.predict(points)[:, 0] - truth) / np.linalg.norm(truth)
            figures = (f"{_loss(model):.1e}", f"{error:.2e}", f"{seconds:.0f}")
            rows.append([seed, name, f"{made:,}", *figures])
    return rows


def run(quick: bool, workers: int) -> str:
    """The table."""
    tasks = [(0, 100)] if quick else [(0, 1), (1, 1)]
    rows = [row for own in in_fresh_processes(measure, tasks, workers, "DeepXDE") for row in own]
    return table(["Seed", "Class", "Calls", "Training loss", "Relative L2 error", "Seconds"], rows)
