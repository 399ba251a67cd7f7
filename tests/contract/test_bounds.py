"""`lower` and `upper`: the answers, and the contract inside a box."""

import copy
import math
from functools import partial

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import (
    F32,
    F64,
    FALSE_SLOPES,
    START,
    Counted,
    bowl,
    gradient,
    iterate,
    leaf,
    quadratic,
    rosenbrock,
    small_network,
    through_file,
    wavy,
)
from tests.registry import GUARDED, REGISTRY, over
from torch_guarded_agd import (
    GuardedAGD,
    GuardedGaussNewton,
    GuardedQuasiNewton,
    Status,
    minimize,
    minimize_batch,
)
from torch_guarded_agd.core.evaluation.oracle import Stuck
from torch_guarded_agd.guarded.momentum import Momentum
from torch_guarded_agd.quasi_newton.dense import Dense

BOUNDED = [entry for entry in REGISTRY if entry.name.startswith(("Guarded", "LBFGS"))]
INF = math.inf


def fenced(f, x, lower, upper):
    def closure():
        assert ((x.double() >= lower) & (x.double() <= upper)).all()
        return f(x)

    return closure


def projected(f, x, lower, upper):
    g = gradient(f, x)
    return g.where(~(((x <= lower) & (g > 0)) | ((x >= upper) & (g < 0))), 0)


@over(GUARDED)
@given(st.integers(0, 999), st.sampled_from([1, 2, 5, 12, 30]), st.booleans())
def test_random_convex_boxes_agree_with_scipy(make, seed, n, degenerate):
    """A degenerate box has bounds through the unbounded minimum, and fixed entries."""
    torch.manual_seed(seed)
    A, centre = quadratic(torch.logspace(-1, 1, n), seed)
    lower = torch.randn(n, dtype=F64) - 0.5
    if degenerate:
        lower[::2] = centre[::2]
    upper = lower + 2 * torch.rand(n) * (torch.rand(n) > 0.2 * degenerate)
    lower[torch.rand(n) < 0.2], upper[torch.rand(n) < 0.2] = -INF, INF

    def f(x):
        return (x - centre) @ A @ (x - centre) / 2 + (x - centre).pow(4).sum() / 10

    x = leaf(torch.randn(n, dtype=F64).clamp(lower, upper))
    theirs = scipy.optimize.minimize(
        lambda z: (f(z := torch.tensor(z)).item(), gradient(f, z).numpy()),
        x.detach().numpy().copy(),
        jac=True,
        bounds=list(zip(lower.tolist(), upper.tolist(), strict=True)),
        options={"ftol": 0, "gtol": 1e-10},
    )
    report = minimize(make([x], lower=lower, upper=upper), fenced(f, x, lower, upper))
    assert report.status is Status.CONVERGED
    assert report.loss <= theirs.fun + 1e-12
    assert torch.allclose(x, torch.tensor(theirs.x), atol=1e-5)
    assert report.grad_norm == pytest.approx(projected(f, x, lower, upper).norm().item())
    assert report.grad_norm < 1e-7
    assert report.active_bounds == ((x == lower) | (x == upper)).sum()
    assert torch.equal(x.grad, gradient(f, x))


@over(BOUNDED)
@pytest.mark.parametrize("dtype", [F64, F32, torch.bfloat16, torch.float16])
def test_no_call_is_outside_and_active_bounds_are_met_exactly(make, dtype):
    x = leaf([0.0, -0.2, 0.05, 0.0], dtype)
    target = torch.tensor([1.0, -1.0, 0.0625, 3.0], dtype=dtype)
    report = minimize(
        make([x], lower=-0.3, upper=0.1),
        fenced(lambda x: (x - target).square().sum(), x, -0.3, 0.1),
    )
    assert report.status in (Status.CONVERGED, Status.PRECISION_LIMIT)
    assert report.active_bounds == 3
    assert "active bounds: 3" in str(report)
    beyond = x.detach().nextafter(target).double()
    assert beyond[0] > 0.1
    assert beyond[1] < -0.3


@over(BOUNDED)
@pytest.mark.parametrize("tol", [None, 1e-7])
def test_a_curved_valley_that_runs_into_a_bound(make, tol):
    x = leaf([-1.2, 0.2])
    report = minimize(make([x], upper=0.5, tol=tol), fenced(rosenbrock, x, -INF, 0.5))
    assert report.status is Status.CONVERGED
    assert x.tolist() == [0.5, pytest.approx(0.25)]


@pytest.mark.parametrize("gap", [0.0, 1e-15, 1e-9])
@over(GUARDED)
def test_a_start_at_or_just_beside_the_answer(make, gap):
    x = leaf([2 + gap, 2 + gap])
    report = minimize(make([x], lower=2), fenced(bowl, x, 2, INF))
    assert report.status is Status.CONVERGED
    assert x.tolist() == [2, 2]
    assert report.evaluations < 10


def test_the_full_matrix_takes_newtons_step_on_the_free_entries(monkeypatch):
    direction, errors = Dense.direction, []

    def checked(self, run, point):
        hessian, free = torch.linalg.inv(self._matrix.T @ self._matrix), point.free
        d, slope = direction(self, run, point)
        moving = free & (point.x + d > 0)
        if torch.equal(moving, free):
            errors.append((hessian @ d + point.g)[free].norm() / point.grad_norm)
        return d, slope

    monkeypatch.setattr(Dense, "direction", checked)
    A, b = quadratic(torch.logspace(-2, 2, 40))
    x = leaf(torch.zeros(40))
    report = minimize(GuardedQuasiNewton([x], lower=0, tol=1e-7), lambda: x @ A @ x / 2 - b @ x)
    assert report.status is Status.CONVERGED
    assert report.active_bounds > 5
    assert max(errors) < 1e-6


@over(GUARDED)
def test_groups_have_their_own_bounds_in_a_network(make):
    network = small_network()
    weights, rest = network.params[::2], network.params[1::2]
    groups = [{"params": weights, "lower": -0.6}, {"params": rest, "upper": None}]
    report = minimize(make(groups, upper=0.6), network.loss, max_evals=400)
    assert max(w.abs().max() for w in weights) == 0.6
    assert max(bias.abs().max() for bias in rest) > 0.6
    assert report.loss < small_network().loss() / 5


def test_audits_alone_solve_a_box(monkeypatch):
    def give_up(self, run):
        raise Stuck

    monkeypatch.setattr(Momentum, "step", give_up)
    x = leaf([-0.4, 0.3, 0.5, -0.4])
    report = minimize(GuardedAGD([x], lower=-0.5, upper=1.2, tol=1e-6), fenced(wavy, x, -0.5, 1.2))
    assert report.status is Status.CONVERGED
    assert report.audits > 0 < report.active_bounds


@over(GUARDED)
@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize("sign", [1, -1])
def test_second_order_leaves_a_saddle_on_a_bound_and_ignores_held_entries(make, backward, sign):
    x = leaf([0.0, 0.0])
    lower, upper = sorted([0, sign])
    inside = fenced(
        lambda x: -(x[0] ** 2) + x[0] ** 4 + sign * x[1] - x[1] ** 2 / 4, x, lower, upper
    )

    def closure():
        loss = inside()
        if backward:
            loss.backward()
        return loss

    report = minimize(make([x], lower=lower, upper=upper, second_order=True), closure)
    assert report.status is Status.CONVERGED
    assert x.tolist() == [pytest.approx(sign * 0.5**0.5), 0]
    assert report.lowest_curvature == pytest.approx(4, rel=1e-4)


@over(GUARDED)
def test_a_loss_is_unbounded_only_where_the_box_is_open(make):
    x = leaf([0.0, 0.0])
    assert minimize(make([x], upper=1e6), lambda: -x.sum()).status is Status.CONVERGED
    assert x.tolist() == [1e6, 1e6]
    upper = torch.tensor([2e6, INF])
    assert minimize(make([x], upper=upper), lambda: -x.sum()).status is Status.UNBOUNDED


@over(GUARDED)
def test_infinite_bounds_are_no_bounds(make):
    x, y = leaf(START), leaf(START)
    minimize(make([x]), lambda: wavy(x))
    minimize(make([y], lower=-INF, upper=torch.full((4,), INF)), lambda: wavy(y))
    assert torch.equal(x, y)


@over(GUARDED)
def test_a_start_outside_is_projected_with_one_warning(make):
    x = leaf(START)
    optimizer = make([x], lower=0, upper=0.5)
    with pytest.warns(UserWarning, match="outside lower and upper") as caught:
        for _ in range(2):
            x.data.fill_(3)
            optimizer.step(fenced(bowl, x, 0, 0.5))
    assert len(caught) == 1


def test_a_start_that_fails_leaves_the_parameters_outside():
    x = leaf([-1.0])
    with pytest.warns(UserWarning), pytest.raises(ValueError, match="untouched"):
        GuardedQuasiNewton([x], lower=0).step(lambda: x.log().sum())
    assert x.item() == -1


@over(GUARDED)
@pytest.mark.filterwarnings("ignore:Some parameters are outside")
def test_bounds_edited_between_steps_take_effect(make):
    x, upper = leaf([0.0, 0.0]), torch.tensor([0.5, 0.5], dtype=F64)
    optimizer = make([x], upper=upper)
    group = optimizer.param_groups[0]
    for edit, expected in [
        (lambda: None, 0.5),
        (lambda: upper.fill_(0.75), 0.75),
        (lambda: group.update(upper=0.25), 0.25),
        (lambda: group.update(upper=None), 1.0),
        (lambda: group.update(lower=1.5), 1.5),
    ]:
        edit()
        assert minimize(optimizer, lambda: bowl(x)).status is Status.CONVERGED
        assert x.tolist() == pytest.approx([expected] * 2)


@over(BOUNDED)
def test_checkpoints_and_interruptions_do_not_change_a_bounded_run(make):
    A, b = quadratic(torch.logspace(-2, 1, 14))
    bounds = {"lower": np.linspace(-1, 0, 14), "upper": 2}

    def f(x):
        return x @ A @ x / 2 - b @ x + x.cos().sum() / 10

    def interrupt(call, loss):
        if call % 9 == 0:
            raise KeyboardInterrupt
        return loss

    expected, x = leaf(torch.zeros(14)), leaf(torch.zeros(14))
    minimize(make([expected], **bounds), partial(f, expected))
    optimizer, closure = make([x], **bounds), Counted(partial(f, x), interrupt)
    while not optimizer.done:
        try:
            minimize(optimizer, closure)
        except KeyboardInterrupt:
            state, optimizer = through_file(optimizer.state_dict()), make([x])
            optimizer.load_state_dict(state)
    assert torch.equal(x, expected)
    assert copy.deepcopy(optimizer).param_groups[0]["upper"] == 2


BAD = {
    "NaN": ({"lower": torch.tensor([0.0, math.nan])}, "lower=nan is not allowed in group 1"),
    "crossed": ({"lower": 1, "upper": torch.tensor([2, 0])}, "above upper in group 1: 1 > 0"),
    "empty": ({"upper": -INF}, "upper of group 1 is -inf"),
    "shape": ({"upper": torch.ones(3)}, r"upper of group 1 has shape \(3,\).*\(2,\)"),
    "wider": ({"upper": torch.ones(2, 2)}, "upper of group 1 has shape"),
    "type": ({"lower": "0"}, "lower='0' is not allowed in group 1"),
}


@pytest.mark.parametrize("fault", BAD)
def test_bad_bounds_are_refused_when_given_edited_or_loaded(fault):
    (bounds, message), x, y = BAD[fault], leaf([5.0]), leaf([5.0, 5.0])
    with pytest.raises(ValueError, match=message):
        GuardedAGD([{"params": [x]}, {"params": [y], **bounds}])
    optimizer = GuardedAGD([{"params": [x], "upper": 1}, {"params": [y]}])
    state = optimizer.state_dict()
    state["param_groups"][1] |= bounds
    with pytest.raises(ValueError, match=message):
        optimizer.load_state_dict(state)
    optimizer.param_groups[1] |= bounds
    with pytest.raises(ValueError, match=message):
        optimizer.step(lambda: x @ x + y @ y)
    assert torch.cat([x, y]).tolist() == [5, 5, 5]


def test_a_complex_parameter_has_no_bounds_but_may_stand_beside_some():
    x, z = leaf([2.0]), leaf([1 + 1j], torch.complex128)
    with pytest.raises(ValueError, match=r"lower of group 0.*complex"):
        GuardedQuasiNewton([z], lower=0)
    optimizer = GuardedQuasiNewton([{"params": [x], "lower": 1}, {"params": [z]}])
    minimize(optimizer, lambda: x @ x + (z + 2).abs().square().sum())
    assert (x.item(), z.item()) == (1, pytest.approx(-2))


@over([entry for entry in REGISTRY if entry not in BOUNDED])
def test_the_other_optimizers_refuse_bounds_by_name(make):
    x = leaf(START)
    with pytest.raises(TypeError, match=r"no option lower.*GuardedQuasiNewton"):
        make([x], lower=0)
    with pytest.raises(TypeError, match="no option upper"):
        make([{"params": [x], "upper": 0}])
    optimizer = make([x])
    optimizer.param_groups[0]["lower"] = 0
    with pytest.raises(TypeError, match="no option lower"):
        iterate(optimizer, lambda: bowl(x), 1)


@over(GUARDED)
@pytest.mark.parametrize("through_data", [False, True])
def test_a_closure_that_clamps_is_warned_of_and_its_point_is_kept(make, through_data):
    x, target = leaf(torch.full((50,), 0.5)), 2 * torch.randn(50, dtype=F64)

    def closure():
        with torch.no_grad():
            (x.data if through_data else x).clamp_(0, 1)
        return (x - target).square().sum()

    optimizer = make([x])
    with pytest.warns(UserWarning, match="lower and upper") as caught:
        for _ in range(3):
            optimizer.step(closure)
            assert 0 <= x.min() <= x.max() <= 1
            assert optimizer.report.loss == (x - target).square().sum()
    assert len(caught) == 1


@over(BOUNDED)
@pytest.mark.parametrize("curve", FALSE_SLOPES)
@pytest.mark.slow
def test_a_false_slope_on_a_bound_does_not_end_the_run(make, curve):
    loss, answer = FALSE_SLOPES[curve]
    for start in (0.0, 0.7):
        x = leaf(torch.full_like(answer, start))
        report = minimize(make([x], lower=0, upper=1), partial(loss, x))
        assert report.status is Status.CONVERGED
        assert torch.allclose(x, answer, atol=1e-7)


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize(
    ("loss", "bound", "answer"),
    [
        (lambda x: (x.relu() / 1e3 - 50) ** 2 + x / 100, 0.0, 45_000),
        (lambda x: (1e7 * x.abs() - 0.5) ** 2, 0.0, 5e-8),
        (lambda x: (x - 1e3) ** 2 + (x - 1e3) / 2 - (x - 1e3).abs(), 1e3, 1000.25),
        (lambda x: x**4 - x * x, 0.0, 0.5**0.5),
        (lambda x: 1 + x * x - x**1.5, 0.0, 0.5625),
    ],
    ids=["large", "small", "far from 0", "a maximum where the loss is 0", "a faint slope"],
)
def test_a_bound_is_left_in_any_unit(loss, bound, answer, dtype):
    x = leaf([bound], dtype)
    rows = minimize_batch(lambda x: loss(x).sum(1), x.detach()[None], lower=bound)
    report = minimize(GuardedQuasiNewton([x], lower=bound), lambda: loss(x).sum())
    assert report.status is rows.status[0] is Status.CONVERGED
    for found in (x.item(), rows.x.item()):
        assert found - bound == pytest.approx(answer - bound, rel=1e-2)


def test_an_infinite_slope_on_a_bound_is_not_taken_for_noise():
    t, x = torch.linspace(0.04, 1, 25, dtype=F64), leaf([1.0])
    y = (1e-4 * t).sqrt() * (1 + 0.01 * (1000 * t * t).sin())
    report = minimize(GuardedGaussNewton([x], lower=0), lambda: (x * t).sqrt() - y)
    assert report.status is Status.CONVERGED
    assert x.item() == pytest.approx((t.sqrt() @ y / t.sum()).item() ** 2, rel=1e-8)


@over(BOUNDED)
def test_a_budget_of_1_evaluates_a_start_whose_first_gradient_is_nan(make):
    x = leaf([0.0, 1.0])
    report = minimize(make([x], lower=0), lambda: 1 + (x.xlogy(x) + x).sum(), max_evals=1)
    assert (report.status, report.loss) == (Status.BUDGET, pytest.approx(2))
    assert x.tolist() == [0, 1]


def test_false_slopes_that_pass_for_noise_do_not_hold_entries_on_a_bound():
    torch.manual_seed(2)
    prices, x = (2 * torch.randn(300)).clamp(-3, 5), leaf(torch.full((300,), 0.7), F32)

    def closure():
        x.grad = None
        (loss := (x.xlogy(x) + prices * x).sum()).backward()
        return loss

    report = minimize(GuardedQuasiNewton([x], lower=0), closure, max_evals=3000)
    assert report.active_bounds == 0
    assert (x - (-1 - prices).exp()).abs().max() < 1e-2


@over(BOUNDED)
def test_a_maximum_on_a_bound_is_left_although_it_meets_the_tolerance(make):
    x = leaf([0.0, 0.0])
    optimizer = make([x], lower=0)
    optimizer.param_groups[0]["tolerance_grad" if make.name == "LBFGS" else "tol"] = 1e-5
    report = minimize(optimizer, lambda: (x * x - 1).square().sum() + 1)
    assert report.loss == pytest.approx(1)


@over(BOUNDED)
def test_a_state_is_a_snapshot_of_the_bounds_too(make):
    x, upper = leaf([0.0]), torch.ones(1, dtype=torch.float64)
    optimizer = make([x], upper=upper)
    optimizer.step(lambda: (x - 3).square().sum())
    saved = optimizer.state_dict()
    upper.mul_(2)
    assert saved["param_groups"][0]["upper"].item() == 1
