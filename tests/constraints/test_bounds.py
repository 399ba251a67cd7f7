"""A run with constraints leaves a bound on which the slope is false, or belongs to a maximum."""

import pytest
import torch

from tests.helpers import F32, F64, leaf
from torch_guarded_agd import Constrained, GuardedQuasiNewton, Status, minimize, minimize_batch

CURVES = {  # The loss, the bound and the answer.
    "small kink": (lambda x: (1e7 * x.abs() - 0.5) ** 2, 0.0, 5e-8),
    "far kink": (lambda x: (x - 1e3) ** 2 + (x - 1e3) / 2 - (x - 1e3).abs(), 1e3, 1000.25),
    "maximum": (lambda x: x**4 - x * x, 0.0, 0.5**0.5),
    "cubic": (lambda x: x**4 - x**3, 0.0, 0.75),
    "root": (lambda x: 1 + x * x - x**1.5, 0.0, 0.5625),
}


def apart(curve, z):
    return Constrained(curve(z[..., 0]) + z[..., 1] ** 2, zero=z[..., 1] - 1)


def tied(curve, z):
    return Constrained(curve(z[..., 1]), zero=z[..., 1] - z[..., 0])


def solved(function, bound, dtype=F64, is_row=False, **limits):
    """The status, the bounded entry and the calls of a run that starts on the bound."""
    z, lower = leaf([bound, bound], dtype), [bound, -9.0]
    if is_row:
        report = minimize_batch(function, z.detach()[None], lower=lower, **limits)
        return report.status[0], report.x[0, 0].item(), int(report.evaluations)
    optimizer = GuardedQuasiNewton([z], lower=lower, tol=limits.pop("tol", None))
    report = minimize(optimizer, lambda: function(z), **limits)
    return report.status, z[0].item(), report.evaluations


rows = pytest.mark.parametrize("is_row", [False, True])


@rows
@pytest.mark.parametrize("dtype", [F32, pytest.param(F64, marks=pytest.mark.slow)])
@pytest.mark.parametrize("shape", [apart, pytest.param(tied, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", CURVES)
def test_the_bound_is_left(name, shape, dtype, is_row):
    curve, bound, answer = CURVES[name]
    status, x, _ = solved(lambda z: shape(curve, z), bound, dtype, is_row)
    assert status is Status.CONVERGED
    assert x - bound == pytest.approx(answer - bound, rel=1e-2)


@rows
def test_a_false_slope_does_not_meet_the_tolerance(is_row):
    curve, bound, answer = CURVES["far kink"]
    status, x, _ = solved(lambda z: apart(curve, z), bound, F64, is_row, tol=1e-3)
    assert (status, x) == (Status.CONVERGED, pytest.approx(answer, abs=1e-3))


@rows
def test_a_way_that_a_constraint_forbids_is_not_tried_for_ever(is_row):
    def barred(z):
        return Constrained(CURVES["maximum"][0](z[..., 0]) + z[..., 1] ** 2, nonnegative=-z[..., 0])

    status, x, _ = solved(barred, 0.0, F64, is_row, max_evals=50)
    assert (status, x) == (Status.CONVERGED, pytest.approx(0, abs=1e-12))


@pytest.mark.slow
@rows
def test_a_budget_that_ends_during_the_look_is_not_called_convergence(is_row):
    for budget in range(2, 9):
        status, _, calls = solved(
            lambda z: tied(CURVES["cubic"][0], z), 0.0, F64, is_row, max_evals=budget
        )
        assert status is Status.BUDGET and calls <= budget


@pytest.mark.slow
def test_steps_of_one_call_resume_within_the_look():
    curve, whole, cut = CURVES["cubic"][0], leaf([0.0, 0.0]), leaf([0.0, 0.0])
    minimize(GuardedQuasiNewton([whole], lower=[0, -9.0]), lambda: tied(curve, whole))
    optimizer = GuardedQuasiNewton([cut], lower=[0, -9.0])
    for _ in range(100):
        minimize(optimizer, lambda: tied(curve, cut), max_evals=2)
        state, optimizer = optimizer.state_dict(), GuardedQuasiNewton([cut], lower=[0, -9.0])
        optimizer.load_state_dict(state)
    assert torch.equal(whole, cut)
