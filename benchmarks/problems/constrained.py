"""Designs with constraints, written as a user would, and SciPy's SLSQP on the same functions."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from torch_guarded_agd import Constrained


class Design(NamedTuple):
    """A function of one float64 tensor, with its start and its bounds."""

    function: Callable[[Tensor], Constrained]
    start: Tensor
    lower: Tensor
    upper: Tensor


def cart_pole(intervals: int) -> Design:
    """A swing-up with the least effort, by trapezoidal collocation, as in Kelly (2017).

    The columns are the position, the angle, their rates, and the force.
    """
    cart, bob, length, gravity, dt = 1.0, 0.3, 0.5, 9.81, 2 / intervals
    goal = torch.tensor([1, math.pi, 0, 0, 0], dtype=torch.float64)

    def function(z: Tensor) -> Constrained:
        _, angle, speed, spin, force = z.unbind(1)
        sin, cos = angle.sin(), angle.cos()
        push, mass = force + bob * length * spin**2 * sin, cart + bob * sin**2
        ahead = (push + bob * gravity * cos * sin) / mass
        around = -(push * cos + (cart + bob) * gravity * sin) / (length * mass)
        state, rates = z[:, :4], torch.stack([speed, spin, ahead, around], 1)
        motion = state.diff(dim=0) - dt * (rates[1:] + rates[:-1]) / 2
        ends = {"first": state[0], "last": state[-1] - goal[:4]}
        return Constrained(torch.trapezoid(force**2, dx=dt), zero={"motion": motion, **ends})

    start = torch.linspace(0, 1, intervals + 1, dtype=torch.float64)[:, None] * goal
    limit = start.new_tensor([2, math.inf, math.inf, math.inf, 20]).expand_as(start)
    return Design(function, start, -limit, limit)


def portfolio(assets: int) -> Design:
    """The highest return within a limit on the variance, on each asset and on each sector."""
    random = torch.Generator().manual_seed(0)
    loadings, own, luck = torch.randn(assets, 12, generator=random).double().split([10, 1, 1], 1)
    risks = 0.004 * loadings @ loadings.T + 0.01 + (0.02 * (own[:, 0] / 2).exp()).diag()
    returns, start = 0.06 + 0.03 * luck[:, 0], torch.full_like(own[:, 0], 1 / assets)

    def function(w: Tensor) -> Constrained:
        limits = {"risk": 0.012 - w @ risks @ w, "sectors": 0.15 - w.view(10, -1).sum(1)}
        return Constrained(-returns @ w, zero={"budget": w.sum() - 1}, nonnegative=limits)

    return Design(function, start, 0 * start, 0 * start + 0.05)


def arms(x: Tensor, target: Tensor, obstacle: Tensor) -> Constrained:
    """Each row's arm of five links reaches its target with the least bending, round a disc."""
    angles = x.cumsum(1)
    joints = torch.stack([angles.cos(), angles.sin()], 2).cumsum(1)
    clearance = (joints[:, :-1] - obstacle[:, None]).square().sum(2) - 0.25
    return Constrained(x.square().sum(1), zero=joints[:, -1] - target, nonnegative=clearance)


def arm_data(rows: int) -> tuple[Tensor, ...]:
    """The starts, targets and obstacles of `arms`."""
    u = torch.rand(rows, 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    places = [(2.5 + 2 * u[:, 0], 0.2 + u[:, 1]), (1.5 + u[:, 2], 0.6 * u[:, 3])]
    target, obstacle = (torch.view_as_real(torch.polar(*place)) for place in places)
    return u.new_full((rows, 5), 0.2), target, obstacle


_BANDS = torch.linspace(0, 1, 30, dtype=torch.float64)
_SPECTRA = (-((_BANDS - _BANDS[2::5, None]) / 0.15).square()).exp() + 0.1


def mixtures(x: Tensor, signal: Tensor) -> Constrained:
    """Each row's shares of six spectra, which add up to 1, in a pixel that saturates."""
    loss = ((x @ _SPECTRA).tanh() - signal).square().sum(1)
    return Constrained(loss, zero=x.sum(1) - 1, nonnegative=x)


def mixture_data(rows: int) -> tuple[Tensor, ...]:
    """The starts and signals of `mixtures`."""
    random = torch.Generator().manual_seed(0)
    shares, noise = torch.randn(rows, 36, generator=random).double().split([6, 30], 1)
    return 0 * shares + 1 / 6, ((3 * shares).softmax(1) @ _SPECTRA).tanh() + 0.02 * noise


def by_slsqp(design: Design, seconds: float = math.inf) -> Any:
    """SciPy's result. A point takes one call, and its slopes take one batch of passes."""
    deadline = time.process_time() + seconds

    def watch(_: np.ndarray) -> None:
        if time.process_time() > deadline:
            raise StopIteration

    @lru_cache(1)
    def called(point: bytes) -> tuple[Tensor, Tensor]:
        x = torch.tensor(np.frombuffer(point), requires_grad=True)
        returned = design.function(x.view(design.start.shape))
        return x, torch.cat([returned.loss[None], returned.flattened()[1]])

    @lru_cache(1)
    def slopes(point: bytes) -> np.ndarray:
        x, outputs = called(point)
        seeds = torch.eye(len(outputs), dtype=x.dtype)
        return torch.autograd.grad(outputs, x, seeds, True, is_grads_batched=True)[0].numpy()

    def part(rows: int | slice) -> dict[str, Any]:
        return {
            "fun": lambda x: called(x.tobytes())[1].detach().numpy()[rows],
            "jac": lambda x: slopes(x.tobytes())[rows],
        }

    equalities = design.function(design.start).flattened()[0].equalities(design.start.device)
    cuts = 1, 1 + int(equalities.sum()), 1 + len(equalities)
    kinds = zip(("eq", "ineq"), cuts, cuts[1:], strict=False)
    return scipy.optimize.minimize(
        x0=design.start.flatten().numpy(),
        **part(0),
        method="SLSQP",
        bounds=scipy.optimize.Bounds(
            design.lower.flatten().numpy(), design.upper.flatten().numpy()
        ),
        constraints=[{"type": kind, **part(slice(a, b))} for kind, a, b in kinds if a < b],
        callback=watch,
        options={"ftol": 1e-12, "maxiter": 3000},
    )
