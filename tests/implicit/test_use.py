"""A solve inside other code: under outer optimizers, in loops, and with any kind of parameter."""

import copy
import gc
import io
import weakref

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from tests.helpers import F32, F64, leaf
from tests.implicit.problems import FITS, THETA, solved, solved_rows
from torch_guarded_agd import (
    LBFGS,
    Constrained,
    GuardedAGD,
    GuardedGaussNewton,
    GuardedQuasiNewton,
    Status,
    differentiable,
    least_squares_batch,
    minimize,
)


@pytest.mark.parametrize("is_row", [False, True])
@pytest.mark.parametrize(
    "make",
    [GuardedQuasiNewton, GuardedGaussNewton, pytest.param(GuardedAGD, marks=pytest.mark.slow)],
)
def test_our_optimizers_run_the_outer_problem(make, is_row):
    fit, truth = FITS["loss"], leaf(THETA).detach()
    goal, logs = solved(fit, truth), leaf([0.0, 0.0, 0.0])

    def closure():
        theta = logs.exp()  # The inner solve must not free this graph.
        misses = (solved_rows(fit, theta[None]).x[0] if is_row else solved(fit, theta)) - goal
        return misses if make is GuardedGaussNewton else misses.square().sum()

    report = minimize(make([logs], tol=1e-5), closure)
    assert report.status is Status.CONVERGED and report.loss < 1e-7


@pytest.mark.parametrize("is_hidden", [False, True])
@pytest.mark.parametrize("make", [GuardedQuasiNewton, GuardedGaussNewton, LBFGS])
def test_the_network_before_a_solve_gets_its_gradient(make, is_hidden):
    """A checkpoint hides what it uses from `backward(inputs=...)`."""
    net, x, passes = nn.Linear(2, 2).double(), leaf([0.0, 0.0]), []
    target = net(torch.ones(2, dtype=F64)).exp()
    target.register_hook(passes.append)
    is_hidden = is_hidden and make is not GuardedGaussNewton

    def residuals():
        return x.sinh() - target

    def closure():
        r = (
            checkpoint(lambda t: x.sinh() - t, target, use_reentrant=True)
            if is_hidden
            else residuals()
        )
        return r if make is GuardedGaussNewton else r.square().sum()

    optimizer = (
        make([x], tolerance_grad=0, tolerance_change=0, max_iter=99) if make is LBFGS else make([x])
    )
    optimizer.step(closure) if make is LBFGS else minimize(optimizer, closure)
    assert net.bias.grad is None and bool(passes) == is_hidden
    grad = x.grad.clone()
    differentiable([x], residuals)[0].sum().backward()
    torch.testing.assert_close(net.bias.grad, target.detach() / x.detach().cosh())
    assert torch.equal(x.grad, grad)


def test_one_tensor_serves_a_chain_of_solves():
    """Implicit Euler steps, each of which starts from the last."""
    x, rate, state = leaf([0.0]), leaf([0.5]), 1.0
    optimizer = GuardedGaussNewton([x])
    for _ in range(3):

        def closure(before=state):
            return x + rate * x - before

        minimize(optimizer, closure)
        (state,) = differentiable(optimizer.param_groups, closure)
    state.backward()
    assert rate.grad.item() == pytest.approx(-3 / 1.5**4)


def test_groups_bring_their_options_and_bounds_may_be_learned_in_place():
    x, y, data, top = leaf([0.0]), leaf([0.0]), leaf([3.0, 3.2, 9.0]), leaf(1.0)
    groups = [{"params": [x], "upper": top}, {"params": [y], "weight_decay": 2.0}]
    optimizer = GuardedGaussNewton(groups, robust="huber", robust_scale=2.0)
    for limit in (0.5, 1.0):
        top.data.fill_(limit)
        minimize(optimizer, lambda: [x - data, y - data])
        found = differentiable(optimizer.param_groups, lambda: [x - data, y - data])
        assert torch.equal(found[0], x) and torch.equal(found[1], y) and x == limit
        slopes = torch.autograd.grad(sum(found), [top, data])
        torch.testing.assert_close(slopes, (leaf(1.0), leaf([1 / 3, 1 / 3, 0])))
    torch.save(optimizer.state_dict(), io.BytesIO())
    copy.deepcopy(optimizer)


def test_a_bound_with_a_graph_stands_in_for_that_of_the_groups():
    x, top = leaf([1.0]), leaf(1.0)
    groups = GuardedGaussNewton([x], upper=1.0).param_groups
    differentiable(groups, lambda: x - 2, upper=top)[0].backward()
    assert top.grad == 1


@pytest.mark.parametrize("dtype", [F32, F64])
def test_an_answer_of_zero(dtype):
    A, y = (torch.arange(40, dtype=dtype) ** 2).sin().view(8, 5), leaf(torch.zeros(9, 8), dtype)
    starts = (torch.arange(45, dtype=dtype) ** 2).cos().view(9, 5)
    rows = least_squares_batch(lambda x, y: x @ A.T - y, starts, y, differentiable=True).x
    x, apex = leaf(starts[0], dtype), leaf(starts[1].abs(), dtype)

    def cone():
        return Constrained((apex + 1 + y[0, :5]).square().sum(), nonnegative=apex)

    minimize(GuardedQuasiNewton([x]), lambda: (A @ x - y[0]).square().sum())
    minimize(GuardedQuasiNewton([apex]), cone)
    found = [*differentiable([x], lambda: A @ x - y[0]), *differentiable([apex], cone), rows[1:]]
    sum(own.sum() for own in found).backward()
    torch.testing.assert_close(y.grad, torch.linalg.pinv(A).sum(0).expand(9, 8), atol=1e-4, rtol=0)


def test_any_kind_of_parameter():
    theta = leaf([1.0, 2.0])
    single, empty, wave = leaf([[1.0], [2.0]], F32), leaf([]), leaf(1 + 2j, torch.complex128)
    frozen = torch.tensor(3.0)

    def closure():
        return [single[:, 0] - theta, (wave - torch.complex(*theta))[None] * frozen]

    params = {"single": single, "frozen": frozen, "empty": empty, "wave": wave, "again": wave}
    found = differentiable(params, closure)
    for own, param in zip(found, params.values(), strict=True):
        assert own.dtype == param.dtype and torch.equal(own, param)
    assert not found[1].requires_grad
    (found[0][0, 0] + 5 * found[3].imag).backward()
    torch.testing.assert_close(theta.grad, leaf([1.0, 5.0]))


def test_a_module_whose_closure_calls_backward():
    torch.manual_seed(0)
    model, inputs, targets = (
        nn.Linear(3, 1).double(),
        torch.randn(9, 3).double(),
        leaf(torch.randn(9, 1)),
    )

    def closure():
        model.zero_grad()
        (loss := (model(inputs) - targets).square().mean()).backward()
        return loss, {"loss": loss}

    minimize(GuardedQuasiNewton(model.parameters()), closure)
    targets.grad = None
    differentiable(model.parameters(), closure)[1].backward()
    exact = torch.linalg.pinv(torch.cat([inputs, inputs[:, :1] ** 0], 1))[-1]
    torch.testing.assert_close(targets.grad[:, 0], exact)


def test_a_parameter_that_torch_func_gets_is_watched():
    x, theta = leaf([1.0, 2.0]), leaf([2.0, 4.0])

    def closure():
        return torch.func.grad(lambda x: x @ x)(x) - theta

    first, second = (differentiable([x], closure)[0] for _ in range(2))
    first.sum().backward()
    assert theta.grad.tolist() == pytest.approx([0.5, 0.5])
    x.detach().zero_()
    with pytest.raises(RuntimeError, match="modified by an inplace"):
        second.sum().backward()


def test_nothing_to_differentiate_gives_constants():
    theta = leaf(THETA)
    assert not solved(FITS["loss"], theta.detach()).requires_grad
    assert not solved_rows(FITS["loss"], theta.detach()[None]).x.requires_grad
    assert solved_rows(FITS["loss"], theta[None][:0]).x.shape == (0, 3)
    with torch.no_grad():
        assert not solved(FITS["loss"], theta).requires_grad
        assert not solved_rows(FITS["loss"], theta[None]).x.requires_grad


def test_rows_of_any_shape_with_shared_tensors_and_listed_bounds():
    gain, top, data = leaf(2.0), leaf(1.5), leaf(torch.arange(8.0).view(2, 2, 2) / 4)
    report = least_squares_batch(
        lambda x, data, extra: x - gain * extra["sign"] * data,
        torch.zeros(2, 2, 2, dtype=F64),
        (data, {"sign": 1}),
        upper=[9, top + 0.2],
        differentiable=True,
    )
    report.x.sum().backward()
    assert [gain.grad.item(), top.grad.item()] == pytest.approx([4.0, 2.0])


def test_the_graph_does_not_grow_with_the_iterations_and_is_freed():
    def saved(start):
        count, theta = [], leaf(THETA)
        x = leaf(start)
        optimizer = GuardedQuasiNewton([x])
        calls = minimize(optimizer, lambda: FITS["loss"].function(x, theta)).evaluations
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t: count.append(1) or t.detach(), lambda t: t
        ):
            differentiable([x], lambda: FITS["loss"].function(x, theta))
        return calls, len(count), weakref.ref(theta)

    gc.disable()
    try:
        (few, first, theta), (many, second, _) = saved([0.0] * 3), saved([40.0, -30.0, 20.0])
    finally:
        gc.enable()
    assert many > 2 * few and first == second and theta() is None
