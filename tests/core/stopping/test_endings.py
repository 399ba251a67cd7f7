"""Each kind of ending is true, says why, and costs few calls."""

import math
from itertools import cycle

import pytest
import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits, softplus

from tests.helpers import F32, F64, START, Counted, bowl, evaluated, leaf, rosenbrock
from tests.registry import ENDS, GUARDED, LOSS, UNTIL_PRECISION, every, over
from torch_guarded_agd import GuardedAGD, GuardedQuasiNewton, Status, minimize, problems
from torch_guarded_agd.core.stopping import check, monitor

both_dtypes = pytest.mark.parametrize("dtype", [F32, F64])


def normal(*shape, seed=0, dtype=F64):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=F64).to(dtype)


@over(GUARDED)
@pytest.mark.parametrize("tol", [None, 1e-12])
@pytest.mark.parametrize("digits", [8, 9, 10, 12])
def test_a_start_closer_than_the_values_can_tell(make, tol, digits):
    x, y = torch.tensor([[1, 2, 3], [2.1, 3.9, 6.1]], dtype=F64)
    p = leaf(round(28.2 / 14, digits))
    report = minimize(make([p], tol=tol), lambda: (p * x - y).square().sum())
    assert report.status is Status.CONVERGED
    assert p.item() == pytest.approx(28.2 / 14, abs=1e-12)


def saturation(dtype, seed):
    """A close fit in two very different units, started at its answer to eleven digits."""
    x = torch.linspace(80, 760, 14, dtype=F64)
    y, p = 240 * (1 - (-5.5e-4 * x).exp()) + 0.1 * normal(14, seed=seed), leaf([240, 5.5e-4])

    def loss(p):
        return (p[0] * (1 - (-p[1] * x.to(p.dtype)).exp()) - y.to(p.dtype)).square().sum()

    minimize(GuardedQuasiNewton([p]), lambda: loss(p))
    q = leaf([float(f"{value:.10e}") for value in p.tolist()], dtype)
    return q, lambda: loss(q)


@both_dtypes
def test_noisy_values_do_not_prolong_a_start_at_the_answer(dtype):
    for seed in range(12):
        p, loss = saturation(dtype, seed)
        report = minimize(GuardedQuasiNewton([p]), loss)
        assert report.status is Status.CONVERGED
        assert report.evaluations <= 20


def test_a_small_promise_does_not_repeat_a_check_at_the_same_point(monkeypatch):
    checks, start = [], monitor.start_check

    def recorded(run, step_size):
        checks.append(tuple(run.best.x.tolist()))
        return start(run, step_size)

    monkeypatch.setattr(monitor, "start_check", recorded)
    monkeypatch.setattr(check.Check, "has_converged", lambda check, run: False)
    p, loss = saturation(F32, 0)
    optimizer = GuardedAGD([p])
    minimize(optimizer, loss, callback=lambda report: report.iterations >= 19)
    assert optimizer.report.iterations == 19  # One short of being idle.
    assert len(set(checks)) == len(checks) > 0


def well_conditioned(family, d, dtype, seed):
    A, truth = normal(20 * d + 20, d, seed=seed, dtype=dtype), normal(d, seed=99, dtype=dtype)
    z, w = A @ truth / d**0.5 + normal(len(A), seed=seed + 1, dtype=dtype), leaf([0.0] * d, dtype)
    if family == "linear":
        return w, lambda: (A @ w - z).square().mean()
    return w, lambda: binary_cross_entropy_with_logits(A @ w, (z > 0).to(dtype))


@both_dtypes
@pytest.mark.parametrize("family", ["linear", "logistic"])
@pytest.mark.parametrize("d", [1, 3, 10, 40])
def test_an_easy_fit_ends_soon_after_torchs(family, d, dtype):
    for seed in range(3):
        w, loss = well_conditioned(family, d, dtype, seed)
        report = minimize(GuardedQuasiNewton([w]), loss)
        w, loss = well_conditioned(family, d, dtype, seed)
        closure = Counted(problems.Problem([w], loss).closure)
        torch.optim.LBFGS([w], max_iter=1000).step(closure)
        calls = closure.calls
        closure()
        assert report.status is Status.CONVERGED
        assert report.evaluations <= 3 * calls + 10
        assert report.grad_norm <= max(w.grad.norm(), 4 * torch.finfo(dtype).eps)


def test_logistic_regression_takes_30_calls():
    A, w = normal(200, 10), leaf(torch.zeros(10))
    y = (A[:, 0] + 2 * normal(200, seed=1) > 0).double()
    report = minimize(GuardedQuasiNewton([w]), lambda: binary_cross_entropy_with_logits(A @ w, y))
    assert report.status is Status.CONVERGED
    assert report.evaluations <= 30
    assert report.grad_norm < 1e-8


@over(GUARDED)
@both_dtypes
@pytest.mark.parametrize("form", ["softplus", "entropy"])
@pytest.mark.parametrize("points", [4, 50])
def test_separable_data_has_no_minimum(make, dtype, form, points):
    A, w = normal(points, 2, dtype=dtype), leaf([0.0, 0.0], dtype)
    sign = (A[:, 0] + A[:, 1]).sign()
    A += 0.3 * sign[:, None]

    def loss():
        if form == "softplus":
            return softplus(-sign * (A @ w)).mean()
        return binary_cross_entropy_with_logits(A @ w, (sign + 1) / 2)

    report = minimize(make([w]), loss, max_evals=150)
    assert report.status is Status.CONVERGED
    assert "not attained" in report.message
    assert report.loss < 1e-6


@over(GUARDED)
def test_a_tail_that_turns_up_again_is_followed_to_its_minimum(make):
    x = leaf([0.0])
    report = minimize(make([x]), lambda: ((100 - x).exp() + x**2).sum())
    assert "not attained" not in report.message
    assert math.exp(100 - x.item()) == pytest.approx(2 * x.item())


@over(GUARDED)
@pytest.mark.parametrize("seed", range(3))
def test_a_variance_that_collapses_has_not_converged(make, seed):
    A, w, log_variance = normal(30, 2, seed=seed, dtype=F32), leaf([0, 0], F32), leaf(0, F32)
    y = A @ torch.tensor([1.3, -0.7]) + 0.4

    def loss():
        return ((A @ w + bias - y).square() / log_variance.exp() + log_variance).mean() / 2

    bias = leaf(0, F32)
    report = minimize(make([w, bias, log_variance]), loss, max_evals=1500)
    assert report.loss < -5
    assert report.status is not Status.CONVERGED


@every(ENDS, long=True)
@pytest.mark.parametrize("tol", [None, 1e-3])
def test_the_last_call_is_at_the_result(make, tol):
    x = leaf(START, F32)
    optimizer = make([x], **({"tol": tol} if tol else {}))
    points = evaluated(optimizer, bowl, x, max_evals=20_000)
    assert optimizer.done
    assert torch.equal(points[-1], x)


def test_the_probes_of_a_network_stay_near():
    problem, losses = problems.burgers(dtype=F32, hidden=(8, 8), points=12), []

    def logged():
        losses.append(problem.loss())
        return losses[-1]

    report = minimize(optimizer := GuardedQuasiNewton(problem.params), logged)
    assert optimizer.done
    assert losses[-1] == report.loss < 1e-8
    arrived = next(i for i, loss in enumerate(losses) if loss < 1e-8)
    assert max(losses[arrived:]) < 1e-5 * losses[0]


@over(GUARDED)
@pytest.mark.parametrize("seed", range(4))
def test_cancellation_is_not_followed_below_the_infimum(make, seed):
    """A negative binomial fitted to counts that vary less than Poisson's."""
    k, p = (normal(200, 10, seed=seed) > 0).sum(1).double(), leaf([0.0, 0.0])

    def loss():
        mean, r = p.exp()
        choose = (k + r).lgamma() - r.lgamma() - (k + 1).lgamma()
        return -(choose + r * (r / (r + mean)).log() + k * (mean / (r + mean)).log()).mean()

    infimum = (k.mean() - k * k.mean().log() + (k + 1).lgamma()).mean().item()
    optimizer = make([p])
    assert minimize(optimizer, loss).loss == pytest.approx(infimum, rel=1e-3)
    assert optimizer.done


@over(GUARDED)
@pytest.mark.parametrize("calls", [1000, 2])
def test_a_drop_into_noise_is_undone_though_tiny_steps_show_no_error(make, calls):
    """Beyond 20, the loss is a staircase of errors. Its gradient does not show them."""
    x = leaf([0.0])

    def loss():
        errors = (x.detach() > 20) * ((1e4 * x.detach()).floor().square().sin() - 1.5) / 4
        return (1 + (-x).exp() + errors).sum()

    optimizer = make([x])
    for _ in range(1000 // calls):
        if (report := minimize(optimizer, loss, max_evals=calls)).status is not Status.BUDGET:
            break
    assert report.status is Status.PRECISION_LIMIT
    assert "cancellation" in report.message
    assert report.loss == pytest.approx(1, abs=1e-4)


def adaptive_solution(rate, times, rtol):
    """y′ = −rate·y + sin(t) by Heun's method, with steps that the gradient does not see."""
    y, t, h, ys = torch.ones((), dtype=F64), 0.0, 0.1, []
    for end in times:
        while t < end:
            dt = min(h, end - t)
            k1 = math.sin(t) - rate * y
            k2 = math.sin(t + dt) - rate * (y + dt * k1)
            error = abs((k2 - k1).item()) * dt / 2 / (rtol * (1 + abs(y.item())))
            if error <= 1 or dt < 1e-2:
                y, t = y + dt * (k1 + k2) / 2, t + dt
            h = max(dt * min(0.9 / math.sqrt(error + 1e-9), 5), 5e-3)
        ys.append(y)
    return torch.stack(ys)


@over(GUARDED)
def test_a_solvers_tolerance_is_named(make):
    times, rate = [0.5, 1.0, 1.5, 2.0], leaf(1.0)
    data = adaptive_solution(torch.tensor(2.0), times, 1e-2) + 0.05 * normal(4)
    report = minimize(
        make([rate]), lambda: (adaptive_solution(rate, times, 1e-2) - data).norm() ** 2
    )
    assert rate.item() == pytest.approx(2, abs=0.3)
    assert report.status is Status.STALLED
    assert "solver's tolerance" in report.message


@over(GUARDED)
def test_noise_in_the_values_is_named(make):
    x = leaf(START)
    report = minimize(make([x]), lambda: 1 + bowl(x) + 1e-4 * (1e9 * x.detach()).sin().sum())
    assert bowl(x) < 1e-2
    assert report.status is Status.STALLED
    assert "There is noise" in report.message
    assert "clipped" not in report.message


@over(GUARDED)
@pytest.mark.parametrize("outside", ["loss", "output"])
def test_a_forward_pass_outside_the_closure_warns_in_the_first_step(make, outside):
    x = leaf(START)
    output = 3 * x + 1
    loss = output.square().sum()

    def closure():
        value = loss if outside == "loss" else output.square().sum()
        value.backward(retain_graph=True)
        return value

    with pytest.warns(RuntimeWarning, match="does not change with the parameters") as caught:
        make([x]).step(closure)
    assert len(caught) == 1


@over(GUARDED)
@pytest.mark.parametrize("view", [lambda a: a, lambda a: a[1:], lambda a: a.T, lambda a: a[2, 1]])
def test_parameters_that_share_memory_are_refused_by_name(make, view):
    a = leaf(torch.ones(3, 2))
    b = view(a.detach()).requires_grad_()
    with pytest.raises(ValueError, match=r"'a' and 'b' share memory"):
        make([("a", a), ("b", b)]).step(lambda: bowl(a - 1) + bowl(b))
    assert a.tolist() == [[1, 1]] * 3


@over(GUARDED)
@pytest.mark.parametrize("dim", [0, 1])
def test_disjoint_views_of_one_buffer_work(make, dim):
    buffer = torch.zeros(2, 2, dtype=F64)
    a, b = (view.detach().requires_grad_() for view in buffer.unbind(dim))
    assert minimize(make([a, b]), lambda: bowl(a) + bowl(b - 1)).status is Status.CONVERGED
    assert buffer.sum().item() == pytest.approx(6)


@over(GUARDED)
def test_dropout_is_noticed_when_only_the_gradients_differ(make):
    w, masks = leaf(torch.ones(4)), cycle(torch.tensor([[0, 1.25, 1.25, 0], [1.25, 0, 0, 1.25]]))

    def loss():
        torch.rand(())  # As dropout would.
        return (w * next(masks) - 2).square().sum()

    with pytest.warns(RuntimeWarning, match="dropout"):
        minimize(make([w]), loss, max_evals=2)


@over(GUARDED)
def test_a_plateau_names_its_parameter(make):
    t, top, rate = torch.arange(1.0, 7, dtype=F64), leaf(1.0), leaf([0.0, 1e5])
    named = [("top", top), ("rate", rate)]

    def loss():
        return (top * (1 - (-rate[1] * t).exp()) + rate[0] * t - t.sqrt()).square().sum()

    report = minimize(make(named), loss)
    assert "no longer depends on entry 1 of parameter 'rate':" in report.message


@over(GUARDED)
@pytest.mark.parametrize("others", [0, 20])
def test_so_it_does_if_the_gradient_is_exactly_0(make, others):
    centre = leaf([40.0] * (1 + others))
    optimizer = make([("centre", centre)])
    report = minimize(optimizer, lambda: 1 - (-(centre - 200).square()).exp().sum())
    assert report.message.startswith("The gradient is exactly 0. It no longer depends on")
    assert "parameter 'centre'" in report.message
    assert (centre == 40).all()


@every(ENDS, UNTIL_PRECISION, LOSS, long=True)
@pytest.mark.parametrize("size", [2, 20])
def test_a_start_on_an_exact_minimum_is_no_plateau(make, size):
    x = leaf([0.0] * size)
    report = minimize(make([x]), lambda: 1 + x @ x)
    assert (report.status, report.message) == (Status.CONVERGED, "The gradient is exactly 0.")


@over(GUARDED)
def test_an_exact_maximum_is_not_passed_off_as_the_answer(make):
    x = leaf([0.0, 0.0])
    assert "the loss is lower nearby" in minimize(make([x]), lambda: x.cos().sum()).message


@over(GUARDED)
@both_dtypes
def test_a_plateau_with_an_edge_in_reach_is_left(make, dtype):
    t, p = torch.arange(1.0, 7, dtype=dtype), leaf([1.0, 45.0], dtype)
    y = 2 * (1 - (-0.5 * t).exp())
    minimize(make([p]), lambda: (p[0] * (1 - (-p[1] * t).exp()) - y).square().sum())
    assert p.tolist() == pytest.approx([2, 0.5], rel=1e-3)


@over(GUARDED)
def test_a_stall_names_the_parameter_to_blame(make):
    model = nn.ParameterDict({"free": leaf([3.0]), "variance": leaf([2.0])})

    def loss():
        return (model["free"].square() + (model["variance"] - 1).sqrt() ** 2 + 1).sum()

    report = minimize(make(model.named_parameters()), loss)
    assert report.status is Status.STALLED
    assert "parameter 'variance'" in report.message


@over(GUARDED)
def test_budget_says_whether_the_loss_was_still_falling(make):
    x = leaf([-1.2, 1.0], F32)
    assert "still falling: by" in minimize(make([x]), lambda: rosenbrock(x), max_evals=9).message
    x = leaf([-1.2, 1.0], F32)
    report = minimize(make([x], tol=1e-9), lambda: 1e12 + rosenbrock(x), max_evals=9)
    assert "not falling measurably" in report.message


@pytest.mark.parametrize("make", [GuardedAGD, GuardedQuasiNewton])
def test_a_check_goes_on_across_small_budgets_and_checkpoints(make):
    x, twin = leaf(START), leaf(START)
    expected, optimizer = minimize(make([twin]), lambda: 1 + bowl(twin)), make([x])
    for _ in range(expected.evaluations):
        report = minimize(optimizer, lambda: 1 + bowl(x), max_evals=2)
        state, optimizer = optimizer.state_dict(), make([x])
        optimizer.load_state_dict(state)
    assert report.message == expected.message
    assert torch.equal(x, twin)
