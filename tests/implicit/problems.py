"""Small fits that depend on a vector θ, for one problem or for rows."""

from typing import NamedTuple

import torch

from tests.helpers import F64
from torch_guarded_agd import (
    Constrained,
    GuardedGaussNewton,
    GuardedQuasiNewton,
    differentiable,
    least_squares_batch,
    minimize,
    minimize_batch,
)
from torch_guarded_agd.implicit import single, ways

TIMES = torch.linspace(0, 2, 9, dtype=F64)
THETA = [1.5, 0.7, 0.4]


class Fit(NamedTuple):
    """`options(θ)` are those that both the solve and `differentiable` get."""

    function: object
    start: list
    is_residuals: bool = False
    options: object = lambda theta: {}


def smooth(x, theta):
    return (x - theta).cosh().sum(-1) + theta[..., 0] * x.sum(-1).square()


def decay(x, theta):
    """Its residuals stay large, so JᵀJ is far from the Hessian."""
    t = TIMES.to(x)
    data = theta[..., :1] * (-t).exp() + theta[..., 1:2] * (5 * t).sin() + theta[..., 2:]
    return x[..., :1] * (-x[..., 1:] * t).exp() - data


def spiral(x, theta):
    t = TIMES.to(x)
    return torch.polar(x[..., :1] + 0 * t, x[..., 1:] * t) - theta[..., :1] * (1j * t * t).exp()


def curved(x, theta):
    a, b, c = x.unbind(-1)
    return Constrained(
        (x - theta).square().sum(-1) + a * b,
        zero=a * b + c.exp() - 2 * theta[..., 1],
        nonnegative={"disc": theta[..., 2] - a * a - b * b, "idle": 5 - x, "masked": 0 * c},
    )


def vertex(x, theta):
    a, b = x.unbind(-1)
    faces = [theta[..., 0] - a - theta[..., 1] * b, 1 - b + theta[..., 2] * a, a + 9]
    return Constrained(-a - theta[..., 0] * b, nonnegative=torch.stack(faces, -1))


def shares(x, theta):
    return Constrained(x - theta * x.new_tensor([1, 2, -1]), zero=x.sum(-1) - theta[..., 0])


FITS = {
    "loss": Fit(smooth, [0.0, 0.0, 0.0]),
    "large residuals": Fit(decay, [1.0, 1.0], True),
    "complex residuals": Fit(spiral, [1.0, 1.0], True),
    "robust": Fit(
        decay, [1.0, 1.0], True, lambda t: {"robust": "soft_l1", "robust_scale": t.flatten()[2]}
    ),
    "huber": Fit(decay, [1.0, 1.0], True, lambda _: {"robust": "huber", "robust_scale": 0.3}),
    "bounds": Fit(smooth, [0.0, 0.0, 0.0], False, lambda t: {"lower": -t / 2, "upper": t / 5}),
    "a fixed entry": Fit(
        smooth, [0.0, 0.0, 0.0], False, lambda t: {"lower": t - t.new_tensor([0, 9, 9]), "upper": t}
    ),
    "constraints": Fit(curved, [0.1, 0.1, 0.1]),
    "a vertex": Fit(vertex, [0.0, 0.0]),
    "residuals, a constraint and bounds": Fit(
        shares, [0.5, 0.5, 0.5], True, lambda t: {"lower": t / 10}
    ),
}


def solved(fit, theta):
    x = theta.new_tensor(fit.start).requires_grad_()
    make, options = (
        GuardedGaussNewton if fit.is_residuals else GuardedQuasiNewton,
        fit.options(theta),
    )
    minimize(make([x], **options), lambda: fit.function(x, theta))
    return differentiable([x], lambda: fit.function(x, theta), **options)[0]


def solved_rows(fit, thetas, **options):
    solve = least_squares_batch if fit.is_residuals else minimize_batch
    start = thetas.new_tensor(fit.start).expand(len(thetas), -1)
    return solve(fit.function, start, thetas, differentiable=True, **fit.options(thetas), **options)


def as_if_large(monkeypatch):
    """With no dense last resort."""
    monkeypatch.setattr(single, "SMALL", 0)
    monkeypatch.setattr(ways, "_MOST_DENSE", 0)


def denoiser(size, weights, is_residuals=True):
    """A sparse problem with a robust penalty on the steps of a signal."""
    t = torch.linspace(0, 9, size, dtype=F64)
    noisy = (t.sin().sign() + (997 * t).sin() / 3).to(weights)
    x = noisy.clone().requires_grad_()

    def closure():
        parts = [x - weights[1] * noisy, weights[0] * (x.diff() / 3).tanh()]
        return parts if is_residuals else sum(part.square().sum() for part in parts)

    return x, closure
