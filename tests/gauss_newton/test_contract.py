"""The contract of every optimizer, for a closure that returns residuals."""

import copy
import gc
import math
import pickle
import weakref

import pytest
import torch

from tests.gauss_newton.problems import curve, decay, flat, pinn, sum_of_squares
from tests.helpers import F32, Counted, iterate, leaf, state_entries, through_file
from torch_guarded_agd import GuardedGaussNewton, GuardedQuasiNewton, Status, minimize

ANSWER = pytest.approx([3, 1.5, 0.5], abs=0.05)


def warm_pinn():
    """Gauss-Newton steps begin after 100 others, so this starts a few steps before."""
    params, closure = pinn(20, 8)
    optimizer = GuardedGaussNewton(params)
    iterate(optimizer, closure, 97)
    return optimizer, params, closure


def cold_curve():
    params, closure = curve()
    return GuardedGaussNewton(params, lower=0, max_step=3), params, closure


both = pytest.mark.parametrize("begin", [cold_curve, warm_pinn])


@pytest.mark.parametrize(
    ("closure", "error", "words"),
    [
        (None, TypeError, "needs a closure"),
        (lambda p: None, TypeError, "returned None"),
        (lambda p: decay(p).square().sum(), ValueError, "before they are squared"),
        (lambda p: 3.0, ValueError, "before they are squared"),
        (lambda p: (decay(p).sum(), {"a": 1}), TypeError, "a dict as item 1"),
        (lambda p: decay(p).sum().backward() or decay(p), ValueError, "calls backward"),
        (lambda p: decay(p).detach(), ValueError, "residuals reach none"),
        (lambda p: decay(p).detach().numpy(), TypeError, "ndarray"),
        (lambda p: decay(p).long(), TypeError, "int64"),
        (lambda p: {"a": decay(p)[:0]}, ValueError, "no residuals"),
        (lambda p: decay(p) * math.nan, ValueError, "not finite"),
    ],
)
def test_a_malformed_closure_is_told_what_to_write(closure, error, words):
    p = leaf([1.0, 1.0, 1.0])
    optimizer = GuardedGaussNewton([p])
    with pytest.raises(error, match=words):
        optimizer.step(closure and (lambda: closure(p)))
    assert p.tolist() == [1, 1, 1]
    minimize(optimizer, lambda: decay(p))
    assert p.tolist() == ANSWER


@pytest.mark.parametrize(
    "option",
    [{"robust": "l1"}, {"robust_scale": 0}, {"robust_scale": math.nan}, {"max_memory": -1}],
)
def test_a_bad_option_is_named(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))}="):
        GuardedGaussNewton([leaf(1.0)], **option)


def test_the_number_of_residuals_may_change_only_between_steps():
    p, kept = leaf([10.0, 0.2, 0.0]), [30]
    optimizer = GuardedGaussNewton([p], max_iter=2)
    with pytest.raises(ValueError, match=r"torch\.where"):
        optimizer.step(lambda: decay(p)[: 30 if p[0] == 10 else 29])

    def drop_one(report):
        if kept[0] > 25:
            kept[0] -= 1
            optimizer.loss_changed()

    optimizer.step(lambda: decay(p)[:20])
    report = minimize(optimizer, lambda: decay(p)[: kept[0]], callback=drop_one)
    assert (report.status, p.tolist()) == (Status.CONVERGED, ANSWER)


def test_step_returns_the_first_loss_and_leaves_the_best_gradient():
    (p,), closure = curve()
    first, optimizer = sum_of_squares(closure()).item(), GuardedGaussNewton([p], max_iter=2)
    with torch.inference_mode():
        assert optimizer.step(closure).item() == pytest.approx(first)
    torch.testing.assert_close(p.grad, torch.autograd.grad(sum_of_squares(closure()), p)[0])


@both
def test_iterates_do_not_depend_on_max_iter(begin):
    def run(steps, max_iter):
        optimizer, params, closure = begin()
        optimizer.param_groups[0]["max_iter"] = max_iter
        for _ in range(steps):
            optimizer.step(closure)
        return flat(params).tolist(), optimizer.report.jacobians

    assert run(12, 1) == run(3, 4) == run(1, 12)
    assert run(1, 12)[1] > 1


def by_state_dict(optimizer, params):
    resumed = GuardedGaussNewton(params)
    resumed.load_state_dict(through_file(optimizer.state_dict()))
    return resumed


def by_copy(clone):
    def copied(optimizer, params):
        twin = clone(optimizer)
        twin.param_groups[0]["params"] = params
        return twin

    return copied


@both
@pytest.mark.parametrize(
    ("clone", "budget"),
    [
        (by_state_dict, 2),
        (by_copy(copy.deepcopy), 3),
        (by_copy(lambda optimizer: pickle.loads(pickle.dumps(optimizer))), 5),
    ],
)
@pytest.mark.slow
def test_a_copy_taken_at_every_few_calls_continues_the_same_run(begin, clone, budget):
    optimizer, twins, closure = begin()
    last = iterate(optimizer, closure, 9).iterations
    optimizer, params, closure = begin()
    for _ in range(200):
        optimizer, counted, before = clone(optimizer, params), Counted(closure), optimizer.report
        report = minimize(
            optimizer, counted, max_evals=budget, callback=lambda r: r.iterations == last
        )
        assert report.evaluations - before.evaluations == counted.calls <= budget
        if report.status is not Status.BUDGET:
            break
    assert torch.equal(flat(params), flat(twins))


@pytest.mark.parametrize("call", range(2, 9))
def test_an_exception_propagates_and_changes_nothing(call):
    def fault(calls, residuals):
        if calls == call:
            raise KeyboardInterrupt
        return residuals

    (optimizer, params, closure), (other, twins, twin) = cold_curve(), cold_curve()
    with pytest.raises(KeyboardInterrupt):
        optimizer.step(Counted(closure, fault))
    assert optimizer.report.loss == pytest.approx(sum_of_squares(closure()).item())
    assert minimize(optimizer, closure).status is minimize(other, twin).status
    assert torch.equal(flat(params), flat(twins))


@pytest.mark.parametrize(
    "outside",
    [
        lambda p: decay(p) * math.nan,
        lambda p: math.inf,
        lambda p: torch.linalg.cholesky(-torch.eye(2)),
    ],
)
def test_a_failed_trial_shortens_the_step(outside):
    p = leaf([1.0, 0.2, 0.0])
    report = minimize(
        GuardedGaussNewton([p]), lambda: outside(p) if p[1] > 1.6 or p[0] > 3.1 else decay(p)
    )
    assert (report.status, p.tolist()) == (Status.CONVERGED, ANSWER)


def test_every_trial_fails():
    p = leaf([1.0, 1.0, 1.0])
    report = minimize(
        GuardedGaussNewton([p]), lambda: decay(p) * (1 if (p == 1).all() else math.nan)
    )
    assert (report.status, p.tolist()) == (Status.STALLED, [1, 1, 1])
    assert report.evaluations < 1000


def test_max_step_holds_for_every_call():
    p, anchor = leaf([10.0, 0.2, 0.0]), torch.tensor([10.0, 0.2, 0.0], dtype=torch.float64)

    def closure():
        assert (p - anchor).abs().max() <= 0.3
        return decay(p)

    optimizer = GuardedGaussNewton([p], max_step=0.3)
    report = minimize(optimizer, closure, callback=lambda _: anchor.copy_(p.detach()) is None)
    assert (report.status, p.tolist()) == (Status.CONVERGED, ANSWER)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_units_change_nothing(scale):
    (p,), closure = curve()
    units = torch.tensor([1e-9, 1.0, 1e7], dtype=torch.float64)
    q = leaf(p.detach() * units)
    expected = minimize(GuardedGaussNewton([p]), closure)
    report = minimize(GuardedGaussNewton([q]), lambda: scale * decay(q / units))
    assert report.status is Status.CONVERGED
    assert abs(report.jacobians - expected.jacobians) <= 2
    torch.testing.assert_close(q / units, p)


def test_frozen_unused_and_mixed_parameters():
    a, b, frozen, unused = leaf(10.0, F32), leaf(0.2), torch.tensor(0.5), leaf([7.0])
    optimizer = GuardedGaussNewton([{"params": [a, frozen, leaf([])]}, {"params": [unused, b]}])
    assert (
        minimize(optimizer, lambda: decay(torch.stack([a, b, frozen]))).status is Status.CONVERGED
    )
    assert [a.item(), b.item(), frozen.item()] == ANSWER
    assert (unused.item(), unused.grad, a.dtype) == (7, None, F32)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_sixteen_bits_end_at_their_precision(dtype):
    (p,), closure = curve(dtype)
    assert minimize(GuardedGaussNewton([p], tol=1e-6), closure).status is Status.PRECISION_LIMIT
    assert p.tolist() == pytest.approx([3, 1.5, 0.5], abs=0.1)


def test_a_start_at_an_exact_answer_and_one_residual():
    x = leaf(3.0)
    assert minimize(GuardedGaussNewton([x]), lambda: (x - 3)[None]).evaluations == 1
    assert minimize(GuardedGaussNewton([x]), lambda: [x * x - 2]).status is Status.CONVERGED
    assert x.item() == pytest.approx(2**0.5, rel=1e-14)


def test_a_kink_is_named():
    p = leaf([1.0, 2.0])
    report = minimize(
        GuardedGaussNewton([p]), lambda: [1 + (p[0] ** 2 - 3 * p[1]).abs(), (p - 0.7) / 3]
    )
    assert report.status is Status.STALLED
    assert "not smooth" in report.message


def test_a_random_closure_gets_a_warning():
    (p,), closure = curve()
    with pytest.warns(RuntimeWarning, match="dropout"):
        report = minimize(GuardedGaussNewton([p]), lambda: closure() + torch.randn(30))
    assert report.status is Status.STALLED


def test_autocast_and_a_compiled_closure():
    params, closure = pinn(dtype=F32)
    with torch.autocast("cpu"):
        report = minimize(GuardedGaussNewton(params), closure, max_evals=150)
        torch.clear_autocast_cache()
        assert report.loss == pytest.approx(sum_of_squares(closure()).item(), rel=0.02)
    p, compiled = leaf([10.0, 0.2, 0.0]), torch.compile(decay, backend="aot_eager")
    assert minimize(GuardedGaussNewton([p]), lambda: compiled(p)).status is Status.CONVERGED
    assert p.tolist() == ANSWER


def test_the_state_holds_no_jacobian_and_each_graph_is_dropped():
    (params, closure), latest = pinn(300), []

    def watched():
        assert not any(reference() for reference in latest)
        residuals = closure()
        latest[:] = [weakref.ref(residuals["ode"])]
        return residuals

    optimizer, plain, before = (
        GuardedGaussNewton(params),
        GuardedQuasiNewton(params),
        torch.get_rng_state(),
    )
    gc.disable()
    try:
        assert minimize(optimizer, watched, max_evals=150).jacobians > 1
    finally:
        gc.enable()
    assert latest[0]() is None
    assert torch.equal(torch.get_rng_state(), before)
    plain.step(lambda: sum_of_squares(closure()))
    assert state_entries(optimizer) <= state_entries(plain) + 40 * 193
