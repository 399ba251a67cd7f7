"""Ordinary inputs that tempt a run to end too early, or to name the wrong cause."""

import math
from dataclasses import replace
from functools import partial
from itertools import product

import pytest
import torch
from torch import nn

from tests.core.stopping.random_problems import Case, solve
from tests.core.stopping.test_endings import normal
from tests.helpers import F32, F64, START, bowl, leaf, quadratic, rosenbrock, through_file
from tests.registry import GUARDED, over
from torch_guarded_agd import GuardedAGD, GuardedQuasiNewton, Status, minimize

FINISHED = (Status.CONVERGED, Status.PRECISION_LIMIT)


def tanh_network(width, dtype):
    layers = [nn.Linear(1, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh()]
    return nn.Sequential(*layers, nn.Linear(width, 1)).to(dtype)


@over(GUARDED)
@pytest.mark.parametrize("huge", [1e5, 1e9, 1e18])
def test_an_unused_huge_parameter(make, huge):
    x, w = leaf(torch.ones(13), F32), torch.linspace(1, 30, 13)
    report = minimize(make([x, leaf(huge, F32)]), lambda: (w * (x - 3) ** 2).sum())
    assert report.status is Status.CONVERGED
    assert report.loss < 1e-9


@over(GUARDED)
@pytest.mark.parametrize("start", [2e11, 3e11])
def test_a_constant_in_si_units_beside_a_network(make, start):
    model, E, x = tanh_network(16, F32), leaf(start, F32), torch.linspace(-3, 3, 60)[:, None]
    report = minimize(
        make([*model.parameters(), E]),
        lambda: (model(x) - x.sin()).square().mean() + (E / 2e11 - 1) ** 2,
        max_evals=400,
    )
    assert report.loss < 1e-5


@over(GUARDED)
@pytest.mark.parametrize("shape", [(36,), (6, 6), (2, 3, 6)])
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_mixed_units_in_any_shape(make, shape, start):
    A, b, units = normal(72, 36), normal(72, seed=1), torch.logspace(-4, 4, 36, dtype=F64)
    least = (A @ torch.linalg.lstsq(A, b).solution - b).square().sum().item()
    x, A, b = leaf((start * units).view(shape), F32), (A / units).float(), b.float()
    report = minimize(make([x]), lambda: (A @ x.flatten() - b).square().sum())
    assert report.status is Status.CONVERGED
    assert report.loss == pytest.approx(least, rel=1e-5)


@over(GUARDED)
@pytest.mark.parametrize("constant", [0, 1, -1])
def test_a_loss_that_starts_at_zero_on_a_kink(make, constant):
    x, b = leaf(torch.zeros(50)), torch.linspace(0.2, 0.7, 50, dtype=F64)
    b[0] = 2
    report = minimize(make([x]), lambda: x @ x / 2 - b @ x + x.abs().sum() + constant)
    assert report.status is Status.STALLED
    assert "not smooth" in report.message


@over(GUARDED)
@pytest.mark.parametrize(("centre", "start"), [(0, 20), (3, 15), (3, 21)])
def test_the_far_tail_of_a_bell(make, centre, start):
    x = leaf([start])
    report = minimize(make([x]), lambda: -(-((x - centre) ** 2)).exp().sum())
    assert report.status is Status.CONVERGED
    assert x.item() == pytest.approx(centre, abs=1e-6)


@over(GUARDED)
@pytest.mark.parametrize("unit", [1e-100, 1e100])
@pytest.mark.parametrize("d", [3, 20])
def test_parameters_of_an_extreme_size(make, unit, d):
    A, b, x = normal(40, d), normal(40, seed=1), leaf(unit * torch.ones(d, dtype=F64))
    report = minimize(make([x]), lambda: (A @ (x / unit) - b).square().sum())
    assert report.status is Status.CONVERGED
    assert report.loss == pytest.approx((A @ torch.linalg.lstsq(A, b).solution - b).norm() ** 2)


@over(GUARDED)
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_a_lasso_is_told_how_to_lose_its_kink(make, seed):
    A, b, x = normal(50, 20, seed=seed), normal(50, seed=9), leaf(torch.zeros(20))
    report = minimize(make([x]), lambda: (A @ x - b).square().sum() / 2 + 5 * x.abs().sum())
    assert report.status is Status.STALLED
    assert all(words in report.message for words in ("not smooth", "u - v", "lower=0"))
    assert not any(words in report.message for words in ("clipped", "noise", "float64"))


@pytest.mark.parametrize("seed", range(3))
def test_a_softmax_is_solved_or_its_plateau_is_named(seed):
    A, logits, w = normal(60, 40, seed=seed), leaf(torch.zeros(40)), leaf(torch.ones(40))
    b = A[:, :5].mean(1) + 0.05 * normal(60, seed=9)
    best = minimize(GuardedQuasiNewton([w], lower=0), lambda: (A @ w / w.sum() - b).square().sum())
    report = minimize(
        GuardedQuasiNewton([logits]), lambda: (A @ logits.softmax(0) - b).square().sum()
    )
    assert report.loss > best.loss * (1 - 1e-9)
    assert "plateau" in report.message


@over(GUARDED)
def test_a_plateau_on_which_the_gradient_underflows_is_named_beside_live_entries(make):
    centres = leaf([0.5] * 20 + [40.0, -50.0])
    report = minimize(make([centres]), lambda: 22 - (-centres.square()).exp().sum())
    assert report.loss == pytest.approx(2)
    assert "no longer depends on some entries" in report.message


def test_the_fall_in_a_budgets_message_is_that_of_the_iterations_it_names():
    x = leaf([3.0, 1.0])
    optimizer = GuardedQuasiNewton([x])
    with optimizer._open(lambda: rosenbrock(x), math.inf) as session:
        for _ in range(5):
            session.iterate()
        session.driver._revive()
        before = session.run.best.f
        session.iterate()
        fall, iterations = session.driver.monitor.trend.recent_fall(session.run, 1)
        assert (fall, iterations) == (before - session.run.best.f, 1)


def pinn_terms(model):
    t = torch.linspace(0, 2, 20, dtype=model[0].weight.dtype)[:, None].requires_grad_()
    u = model(t)
    (slope,) = torch.autograd.grad(u.sum(), t, create_graph=True)
    return (slope + u - (3 * t).cos()).square().mean(), (u[0, 0] - 1) ** 2


@pytest.mark.parametrize("seed", range(2))
def test_weights_that_changed_between_steps_are_not_blamed(seed):
    torch.manual_seed(seed)
    model, weight = tanh_network(8, F32), 1.0
    optimizer = GuardedQuasiNewton(model.parameters())

    def loss():
        residual, start = pinn_terms(model)
        return residual + weight * start

    for weight in (1.0, 10.0, 3.0, 30.0, 5.0, 20.0):  # noqa: B007
        optimizer.step(loss)
    assert minimize(optimizer, loss).status in FINISHED


@over(GUARDED)
@pytest.mark.parametrize(
    "ulps", [pytest.param(n, marks=[pytest.mark.slow] * (n > 0)) for n in range(12)]
)
def test_detached_weights_are_named_with_their_cure(make, ulps):
    """The run is chaotic, so each start leads it into another kind of trouble."""
    model = tanh_network(8, F64)
    model[0].weight.data *= 1 + ulps * 2.0**-52

    def loss():
        terms = torch.stack(pinn_terms(model))
        return (terms * (terms.sum() / terms).detach()).sum()

    report = minimize(make(model.parameters()), loss, max_evals=1500)
    assert all(words in report.message for words in (".detach()", "between steps"))
    assert "not smooth" not in report.message


@pytest.mark.parametrize(
    ("f", "n", "jitter"), [(torch.cos, 25, 1e-10), (torch.sin, 40, 1e-9), (torch.tanh, 15, 1e-11)]
)
def test_a_noise_free_gaussian_process_ends_soon(f, n, jitter):
    x, logs = torch.linspace(0, 6, n, dtype=F64), leaf([0.0, 0.0])

    def loss():
        length, size = logs.exp()
        K = size * (-((x[:, None] - x) / length).square() / 2).exp() + jitter * torch.eye(n)
        root = torch.linalg.cholesky(K)
        white = torch.linalg.solve_triangular(root, f(x)[:, None], upper=False)
        return white.square().sum() / 2 + root.diagonal().log().sum()

    report = minimize(GuardedQuasiNewton([logs]), loss)
    assert "noise in the closure" in report.message
    assert report.evaluations <= 80


@over(GUARDED)
def test_an_exact_answer_does_not_miss_tol_zero(make):
    x = leaf(START)
    report = minimize(make([x], tol=0), lambda: (x - 1).square().sum())
    assert report.grad_norm < 1e-14
    assert "cannot be met" not in report.message


@over(GUARDED)
@pytest.mark.parametrize("seed", range(3))
def test_a_squared_hinge_attains_its_minimum(make, seed):
    A, w = normal(30, 2, seed=seed), leaf([0.0, 0.0])
    sign = (A[:, 0] + A[:, 1]).sign()
    A += 0.3 * sign[:, None]
    report = minimize(make([w]), lambda: (1 - sign * (A @ w)).relu().square().mean())
    assert (report.status, report.loss) == (Status.CONVERGED, pytest.approx(0, abs=1e-25))
    assert "not attained" not in report.message


@pytest.mark.slow
@over(GUARDED)
@pytest.mark.parametrize("lower", [1e-6, 0.1])
def test_a_decay_is_not_stranded_on_its_bound(make, lower):
    t = torch.linspace(10, 320, 16, dtype=F64)
    sizes, times = (100, 300, 500, 2000, 5000, 10_000), (3, 5, 10, 20, 50, 100, 200, 300, 500, 1000)
    nearly_a_parabola = [(4094.84, 952.25), (3118.39, 581.37)]  # All the way down to the bound.
    for start in [*product(sizes, times), *nearly_a_parabola]:
        p = leaf(start)
        minimize(
            make([p], lower=lower),
            lambda p=p: (p[0] * (-t / p[1]).exp() - 1000 * (-t / 30).exp()).square().sum(),
        )
        assert p.tolist() == pytest.approx([1000, 30], rel=1e-5), start


@over(GUARDED)
@pytest.mark.parametrize("start", [1.0, 0.0])
@pytest.mark.parametrize("others", [0, 20])
def test_a_maximum_on_a_bound_is_left(make, start, others):
    x = leaf([start] + [2.0] * others)

    def loss():
        spread = 1 + 4 * x[0] ** 2
        return 40 * (3 + 2 / spread).log() + 10 * spread.log() + (x[1:] - 1).square().sum()

    assert minimize(make([x], lower=0), loss).status is Status.CONVERGED
    assert x[0].item() == pytest.approx(0.5)


@over(GUARDED)
def test_an_infinite_slope_on_a_bound_blocks_no_other_entry(make):
    x, rest = leaf(1.0), leaf([0.0, 0.0])
    report = minimize(
        make([{"params": [x], "lower": 0}, {"params": [rest]}]),
        lambda: x**0.8 + (rest[0] - 3) ** 2 + 10 * (rest[1] - rest[0]) ** 2,
    )
    assert (report.status, report.loss) == (Status.CONVERGED, pytest.approx(0, abs=1e-20))


@over(GUARDED)
@pytest.mark.parametrize("term", [torch.sqrt, lambda b: -b.sqrt(), lambda b: b.sqrt() * b.sqrt()])
def test_a_fixed_entry_may_have_any_slope(make, term):
    a, b = leaf(0.0), leaf(0.0)
    groups = [{"params": [a]}, {"params": [b], "lower": 0, "upper": 0}]
    assert minimize(make(groups), lambda: (a - 2) ** 2 + term(b)).status is Status.CONVERGED
    assert a.item() == pytest.approx(2)


@over(GUARDED)
@pytest.mark.parametrize("tol", [None, 1e-8])
def test_an_infinite_slope_that_leads_inside_is_followed(make, tol):
    x = leaf([0.0, 0.0])
    report = minimize(make([x], lower=0, tol=tol), lambda: (x - 2 * x.sqrt()).sum())
    assert report.status is Status.CONVERGED
    assert x.tolist() == pytest.approx([1, 1])


@over(GUARDED)
def test_a_far_bound_is_reached_and_one_beyond_the_dtype_is_refused(make):
    x = leaf(START, F32)
    report = minimize(make([x], lower=-1e16), lambda: x.sum())
    assert (report.status, report.active_bounds) == (Status.CONVERGED, 4)
    for bound in ({"lower": 1e39}, {"upper": -1e39}):
        with pytest.raises(ValueError, match=r"beyond the range of .*float32"):
            make([x], **bound)
    assert minimize(make([x], lower=-1e39, upper=math.inf), lambda: bowl(x / 1e16)).loss < 1e-9


@over(GUARDED)
@pytest.mark.parametrize("seed", range(8))
def test_bounds_that_are_added_and_then_tightened(make, seed):
    A, centre = quadratic([1, 3, 10, 30], seed)
    units = 10 ** (2 * normal(4, seed=seed))
    x, natural = leaf(torch.zeros(4)), leaf(torch.zeros(4))
    optimizer = make([x])

    def loss(z):
        return (z - centre) @ A @ (z - centre)

    for room in (math.inf, 100.0, 0.3):
        optimizer.param_groups[0].update(lower=-room * units, upper=room * units)
        x.data.clamp_(-room * units, room * units)
        report = minimize(optimizer, lambda: loss(x / units))
        assert report.status is Status.CONVERGED
    best = minimize(GuardedQuasiNewton([natural], lower=-0.3, upper=0.3), lambda: loss(natural))
    assert report.loss == pytest.approx(best.loss, rel=1e-10, abs=1e-20)


@pytest.mark.parametrize("seed", [8, 57, 59])
def test_a_check_finds_the_units_that_the_method_does_not_learn(seed):
    case = Case.draw(seed)
    raw, changes = partial(case.make, precondition=False), {"units": ["one", "all"][seed % 2]}
    outcome = solve(replace(case, make=raw, dtype=F32, size=16, edit=None, changes=changes), 400)
    assert outcome.report.status is not Status.CONVERGED or not outcome.is_untrue


@pytest.mark.parametrize("far", [2.0, 3.0, 4.0])
@pytest.mark.slow
def test_a_curved_valley_that_still_falls_is_not_called_converged(far):
    """Only a·b is well determined. The loss falls as b shrinks, by much in the end."""
    p = leaf([1 / far, far], F32)

    def loss():
        return 100 * (p[0] * p[1] - 1) ** 2 + (0.03 - 2e-4 / p[1]) ** 2

    first, report = loss().item(), minimize(GuardedQuasiNewton([p]), loss)
    assert report.status is not Status.CONVERGED or report.loss < first / 2


def shallow_saddle(seed):
    """In float32. It bends down along one mix of 30 entries, and the start is 0.1 along that."""
    H, centre = quadratic([-1e-4, *torch.logspace(-2, 0, 29).tolist()], seed)
    soft, away = torch.linalg.eigh(H)[1][:, 0], centre.flip(0)
    x = leaf(centre + away + (0.1 - away @ soft) * soft, F32)
    H, soft, centre = H.float(), soft.float(), centre.float()
    return x, lambda: 1 + (x - centre) @ H @ (x - centre) / 2 + ((x - centre) @ soft) ** 4 / 1e6


@pytest.mark.parametrize("seed", [1, 3, 4, 6])
def test_a_shallow_saddle_is_left(seed):
    x, loss = shallow_saddle(seed)
    report = minimize(GuardedAGD([x]), loss, max_evals=2000, callback=lambda r: r.loss < 1 - 1e-5)
    assert report.status is Status.STOPPED


def test_the_last_look_for_a_saddle_resumes_exactly():
    def run(calls):
        H, centre = quadratic(torch.logspace(-2, 0, 30), dtype=F32)
        optimizer = GuardedAGD([x := leaf(0 * centre, F32)])

        def loss():
            return 1 + (x - centre) @ H @ (x - centre)

        has_looked = False
        while (report := minimize(optimizer, loss, max_evals=calls)).status is Status.BUDGET:
            state = through_file(optimizer.state_dict())
            has_looked |= '"Series"' in str(state)
            optimizer.load_state_dict(state)
        return has_looked, report.status, report.iterations, x.tolist()

    assert run(7) == (True, *run(1000)[1:])


def test_a_saddle_that_a_symmetric_start_keeps_to_is_left():
    """Two of the three decays start alike, and so the gradient never parts them."""
    t, p = torch.arange(1, 14, dtype=F64) / 10, leaf([1, 2, 1, 1, 1, 1], F32)
    y = (-t).exp() - 5 * (-10 * t).exp() + 3 * (-4 * t).exp()

    def loss():
        a, b, A, B, c, C = p.double()
        return (
            (A * (-a * t).exp() - B * (-b * t).exp() + C * (-c * t).exp() - y)
            .square()
            .sum()
            .float()
        )

    report = minimize(GuardedQuasiNewton([p]), loss)
    assert report.status is not Status.CONVERGED or report.loss < 1e-6


def test_a_check_goes_all_the_way_down_where_the_method_cannot():
    """The huge parameter's unit is too small to move it, so only the checks do."""
    changes = {"huge": "relative, off", "units": "all"}
    case = Case(394270967, GuardedQuasiNewton, F32, "wavy", 9, 0.0, "cold", False, None, changes)
    outcome = solve(case)
    assert outcome.report.status is Status.CONVERGED
    assert not outcome.is_untrue


@over(GUARDED)
@pytest.mark.slow
def test_rounding_that_hides_all_is_no_convergence(make):
    """The likelihood of an exact fit has no minimum, and grows ever stiffer."""
    p, x = leaf([0, 0, 0], F32), torch.linspace(0, 1, 20)

    def loss():
        return 20 * p[2] + ((2 - p[0] - p[1] * x) * (-p[2]).exp()).square().sum() / 2

    assert minimize(make([p]), loss).status is not Status.CONVERGED


@over(GUARDED)
@pytest.mark.parametrize("dtype", [F32, F64])
def test_a_width_is_not_stranded_on_its_bound(make, dtype):
    p, x = leaf([700, 50], dtype), torch.linspace(0.5, 9, 16, dtype=dtype)

    def loss():
        return (p[0] * (-((x / p[1]) ** 2)).exp() - 100 * (-((x / 3) ** 2)).exp()).square().sum()

    minimize(make([p], lower=1e-6), loss)
    assert p.tolist() == pytest.approx([100, 3], rel=1e-3)


def test_a_change_that_is_not_declared_is_not_taken_for_cancellation():
    x, centre, weight = leaf([-1.2, 1.0] * 3), torch.zeros(6), torch.tensor(1.0)

    def loss():
        valley = 100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2
        return valley.sum() + weight * (x - centre).square().sum()

    def callback(report):
        centre.fill_(2.0 * (report.iterations >= 12))
        weight.fill_(1.0 + 3 * (report.iterations >= 20))

    assert minimize(GuardedQuasiNewton([x]), loss, callback=callback).status is Status.CONVERGED
    assert torch.autograd.grad(loss(), x)[0].norm() < 1e-8
