"""Gradients through a solve are those of differences between solves."""

import pytest
import torch
from torch.autograd import gradcheck
from torch.autograd.functional import jacobian

from tests.helpers import F32, F64, leaf
from tests.implicit.problems import FITS, THETA, as_if_large, denoiser, solved, solved_rows
from torch_guarded_agd import (
    Constrained,
    GuardedGaussNewton,
    GuardedQuasiNewton,
    differentiable,
    minimize,
)
from torch_guarded_agd.implicit.ways import Large

pytestmark = pytest.mark.filterwarnings("ignore:Some (parameters|starts) are outside")
each_fit = pytest.mark.parametrize("name", FITS)
STRICT = {"eps": 1e-4, "atol": 1e-6, "rtol": 1e-6, "nondet_tol": 1e-12}


def slopes(function, theta):
    return jacobian(function, theta.detach())


@each_fit
def test_gradcheck(name):
    assert gradcheck(lambda theta: solved(FITS[name], theta), leaf(THETA), **STRICT)


@each_fit
def test_rows_agree_with_single_fits(name):
    fit, theta = FITS[name], leaf(THETA)
    expected = slopes(lambda theta: solved(fit, theta), theta)
    found = slopes(lambda theta: solved_rows(fit, theta.expand(3, -1), chunk_size=2).x, theta)
    torch.testing.assert_close(found, expected.expand(3, -1, -1), atol=1e-7, rtol=1e-7)


def test_gradcheck_for_rows():
    thetas = leaf([THETA, [1.0, 0.2, 0.3]])
    assert gradcheck(
        lambda thetas: solved_rows(FITS["large residuals"], thetas).x, thetas, **STRICT
    )


@each_fit
def test_iterative_solves_agree_with_dense_ones(name, monkeypatch):
    expected = slopes(lambda theta: solved(FITS[name], theta), leaf(THETA))
    as_if_large(monkeypatch)
    found = slopes(lambda theta: solved(FITS[name], theta), leaf(THETA))
    torch.testing.assert_close(found, expected, atol=1e-8, rtol=1e-8)


@each_fit
@pytest.mark.slow
def test_float32(name):
    expected, found = (slopes(lambda t: solved(FITS[name], t), leaf(THETA, d)) for d in (F64, F32))
    torch.testing.assert_close(found, expected.float(), atol=2e-3, rtol=2e-3)


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("name", ["loss", "large residuals", "constraints", "a vertex"])
def test_units_change_no_gradient(name, is_large, monkeypatch):
    fit, theta = FITS[name], leaf(THETA)
    units = theta.new_tensor([1e-7, 1e6, 1e2])[: len(fit.start)]
    answer, expected = solved(fit, theta).detach(), slopes(lambda t: solved(fit, t), theta)

    def disguised(theta):
        def closure():
            own = fit.function(y * units, theta)
            if not isinstance(own, Constrained):
                return own * 1e-9
            zero = None if own.zero is None else own.zero * 1e8
            return Constrained(own.loss * 1e-9, zero=zero, nonnegative=own.nonnegative)

        y = leaf(answer / units)
        return differentiable([y], closure)[0] * units

    if is_large:
        as_if_large(monkeypatch)
    torch.testing.assert_close(slopes(disguised, theta), expected, atol=1e-7, rtol=1e-7)


@pytest.mark.parametrize(
    ("weight", "is_residuals", "tries"), [(300.0, True, 1), (3.0, False, 1), (300.0, False, 2)]
)
@pytest.mark.slow
def test_each_way_of_a_large_problem(weight, is_residuals, tries, monkeypatch):
    """By a factor of JᵀJ, by plain conjugate gradients, and by a factor of the Hessian."""

    def answer(weights):
        x, residuals = denoiser(2000, weights)
        minimize(GuardedGaussNewton([x]), residuals)
        y, closure = denoiser(2000, weights, is_residuals)
        y.data.copy_(x)
        return differentiable([y], closure)[0][::100].pow(3).sum()

    def counted(*given):
        for system in systems(*given):
            made.append(type(system).__name__)
            yield system

    made, systems = [], Large.systems
    monkeypatch.setattr(Large, "systems", counted)
    weights, move = leaf([weight, 1.0]), leaf([1e-4 * weight, 1e-4]).detach()
    answer(weights).backward()
    assert made == ["IterativeEquations"] * tries
    with torch.no_grad():
        expected = (answer(weights + move) - answer(weights - move)) / 2
    torch.testing.assert_close(weights.grad @ move, expected, rtol=1e-6, atol=0)


@pytest.mark.slow
def test_a_sparse_trajectory_with_bounds_and_a_long_constraint():
    def answer(theta):
        z = torch.zeros(151, 3, dtype=F64, requires_grad=True)

        def closure():
            angle, spin, push = z.unbind(1)
            rates = torch.stack([spin, push - theta[0] * angle.sin()], 1)
            motion = z[:, :2].diff(dim=0) - (rates[1:] + rates[:-1]) / 150
            zero = {"motion": motion, "first": z[0, :2], "last": angle[-1] - theta[1]}
            return Constrained(push.square().mean(), zero=zero, nonnegative=spin[-1] - push.mean())

        upper = torch.stack([theta[0] + 9, theta[0] + 9, theta[2]])
        minimize(GuardedQuasiNewton([z], upper=upper), closure)
        assert (z[:, 2] == theta[2]).any()
        return differentiable([z], closure, upper=upper)[0][::50]

    assert gradcheck(answer, leaf([1.0, 1.0, 0.7]), fast_mode=True, **STRICT | {"eps": 1e-6})
