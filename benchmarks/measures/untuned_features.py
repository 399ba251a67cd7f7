"""Ours and its peer on each of the five problems in `problems.untuned_features`."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from torch_guarded_agd import (
    GuardedGaussNewton,
    GuardedQuasiNewton,
    least_squares_batch,
    minimize,
)

from ..harness.following import Answer, Follower, follow
from ..harness.jax_peer import fitted, loaded_jax
from ..harness.meter import Finished, Meter
from ..harness.solvers import BASELINE, FOREVER, QUASI_NEWTON, SOLVERS
from ..problems import untuned_features as problems
from ..problems.constrained import by_slsqp
from ..problems.networks import Judged
from ..problems.untuned import Fit
from ..problems.untuned_features import CHANNELS, peak


def _for_seconds(problem: Fit, seconds: float, solve: Callable[[Fit], object]) -> Answer:
    """`solve` gets the problem with a watch on it."""
    problem.closure()
    follower = Follower(problem)

    def residuals() -> Tensor:
        follower.see((found := problem.residuals()).detach().square().sum())
        if follower.seconds > seconds:
            raise Finished
        return found

    with suppress(Finished):
        solve(replace(problem, residuals=residuals, loss=lambda: residuals().square().sum()))
    return follower.finish()


def _gauss_newton(fit: Fit) -> None:
    minimize(GuardedGaussNewton(fit.params), fit.residuals, max_evals=FOREVER, progress=False)


def _torch(fit: Fit) -> None:
    Meter(fit, FOREVER).run(SOLVERS[BASELINE])


def _large_pinn(seed: int, is_ours: bool, share: float) -> Answer:
    return _for_seconds(problems.soliton(seed), 90 * share, _gauss_newton if is_ours else _torch)


def _sparse_fit(seed: int, is_ours: bool, share: float) -> Answer:
    from scipy.optimize import least_squares

    def by_scipy(fit: Fit) -> None:
        @torch.no_grad()
        def residuals(x: Any) -> Any:
            vector_to_parameters(torch.tensor(x), fit.params)
            return fit.residuals().numpy()

        start = parameters_to_vector(fit.params).detach().numpy().copy()
        tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-14)
        least_squares(residuals, start, jac_sparsity=pattern, x_scale="jac", **tight)

    _for_seconds(problems.sensor_network(seed, 300)[0], 0.1, _gauss_newton)  # A warm-up.
    problem, pattern = problems.sensor_network(seed)
    return _for_seconds(problem, 30 * share, _gauss_newton if is_ours else by_scipy)


def _design(seed: int, is_ours: bool, share: float) -> Answer:
    """The error is the beam's volume, or infinite if it breaks a limit by more than 0.1%."""

    def solve(segments: int) -> float:
        design = problems.cantilever(seed, segments)
        x = design.start.clone().requires_grad_()
        if is_ours:
            optimizer = GuardedQuasiNewton([x], lower=design.lower, upper=design.upper)
            minimize(optimizer, lambda: design.function(x), max_time=60, progress=False)
        else:
            x = torch.tensor(by_slsqp(design, 60).x).view_as(x)
        found: Any = design.function(x.detach())
        sizes = {"stress": 14_000, "shape": x.detach()[:, 1], "sag": 2.5}
        worst = min((c / sizes[name]).min().item() for name, c in found.nonnegative.items())
        return found.loss.item() if worst >= -1e-3 else math.inf

    solve(3)
    began, volume = time.process_time(), solve(max(round(100 * share), 3))
    return Answer([0], [time.process_time() - began], [volume])


def _compiled_run(seed: int, is_ours: bool, share: float) -> Answer:
    """The code is compiled before the clock starts. Compiled calls are seen from the callback."""
    problem, calls = problems.fisher_wave(seed), round(5000 * share)
    if not is_ours:
        return follow(problem, SOLVERS[BASELINE], calls)

    def solve(own: Fit, calls: int, callback: Any = None) -> None:
        optimizer = GuardedQuasiNewton(own.params, compile=share == 1)
        report = minimize(optimizer, own.loss, max_evals=calls, callback=callback, progress=False)
        assert not report.compile_note, report.compile_note

    def watch(report: Any) -> None:
        follower.see(torch.tensor(report.loss, dtype=torch.float64))

    solve(problems.fisher_wave(seed), 30)
    follower = Follower(problem)
    solve(problem, calls, watch)
    return follower.finish()


def _learned_through(seed: int, is_ours: bool, share: float) -> Answer:
    truth, readings, log_gains, start = problems.calibration(seed, round(500 * share))
    learned = torch.zeros_like(log_gains).requires_grad_()

    def ours() -> Tensor:
        def residuals(x: Tensor, y: Tensor) -> Tensor:
            return peak(x, CHANNELS, torch.exp) * learned.exp() - y

        report = least_squares_batch(
            residuals, start, readings, differentiable=True, progress=False
        )
        return (report.x - truth).square().mean()

    def by_optimistix() -> Callable[[], Tensor]:
        jax = loaded_jax()
        channels, exp = jax.numpy.asarray(CHANNELS.numpy()), jax.numpy.exp

        def loss(logs: Any) -> Any:
            def one(x: Any, y: Any) -> Any:
                return fitted(lambda x, a: peak(x, channels, exp) * exp(a[1]) - a[0], x, (y, logs))

            return ((jax.vmap(one)(start.numpy(), readings.numpy()) - truth.numpy()) ** 2).mean()

        def in_torch() -> Tensor:
            f, g = (torch.tensor(np.array(own)) for own in both(learned.detach().numpy()))
            return f + g @ (learned - learned.detach())

        both = jax.jit(jax.value_and_grad(loss))
        return in_torch

    loss = ours if is_ours else by_optimistix()
    problem = Judged([learned], loss, error=lambda: (learned - log_gains).norm(), validate=loss)
    return follow(problem, SOLVERS[QUASI_NEWTON if is_ours else BASELINE], 3 + round(100 * share))


FEATURES = {
    "Large PINN": ("GuardedGaussNewton", _large_pinn),
    "Sensor network": ("GuardedGaussNewton", _sparse_fit),
    "Cantilever": ("Constrained", _design),
    "Fisher's wave": ("compile=True", _compiled_run),
    "Calibration": ("differentiable=True", _learned_through),
}


def measure(name: str, seed: int, is_ours: bool, share: float) -> Answer:
    """One run. A quick one has only a `share` of the work."""
    warnings.simplefilter("ignore")
    return FEATURES[name][1](seed, is_ours, share)
