"""The acceptance tests of the line search and of the curvature step, at their edges."""

import pytest

from tests.helpers import leaf
from torch_guarded_agd.core.optim.opening import standalone_run
from torch_guarded_agd.search.curvature_step import CurvatureStep
from torch_guarded_agd.search.wolfe import Knot, WolfeSearch, cubic_minimiser


@pytest.mark.parametrize(("t", "accepted"), [(1.9997, True), (1.9999, False), (2.0001, False)])
def test_a_wolfe_step_must_gain_its_share_of_the_slope(t, accepted):
    """On x²/2 from 1, Armijo's condition with 10⁻⁴ holds for t ≤ 1.9998."""
    x = leaf([1.0])
    with standalone_run([x], lambda: x @ x / 2, None) as run:
        search = WolfeSearch(run.best, -run.best.g, t, 0.9, strong=False)
        search.search(run)
    assert (search.t == t) == accepted


def test_the_cubic_through_two_knots_has_the_right_minimiser():
    knots = (Knot(t, t**3 - 3 * t, 3 * t**2 - 3) for t in (0.2, 2.5))
    assert cubic_minimiser(*knots) == pytest.approx(1)


@pytest.mark.parametrize(("length", "taken"), [(0.66, 0.66), (0.67, 0.335)])
def test_a_curvature_step_gains_a_sixth_of_the_curvature_times_its_square(length, taken):
    x = leaf([0.0])
    with standalone_run([x], lambda: (x**3 - x**2).sum(), None) as run:  # Curvature −2.
        step = CurvatureStep(run.best, run.best.x + 1, -2.0, length).take(run)
    assert step.length == pytest.approx(taken)
