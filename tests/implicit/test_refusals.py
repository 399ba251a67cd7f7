"""A point with no gradient is refused, with the reason. In a batch it spoils no other row."""

import pytest
import torch
from torch.autograd import forward_ad
from torch.autograd.function import once_differentiable
from torch.linalg import LinAlgError

from tests.helpers import F32, F64, leaf
from tests.implicit.problems import FITS, THETA, as_if_large, solved, solved_rows
from torch_guarded_agd import (
    Constrained,
    GuardedGaussNewton,
    differentiable,
    least_squares_batch,
    minimize,
    minimize_batch,
)


def bowl(x, theta):
    return (x - theta).square().sum()


POINTS = {  # With θ = (1, 2): the function, the point, its bounds, and the words of the error.
    "unfinished": (bowl, [1.0, 2.1], {}, r"still falls \(see p0\[1\]\)"),
    "a bound is forgotten": (bowl, [1.0, 1.5], {}, "same bounds"),
    "drawn off a bound": (bowl, [1.0, 1.5], {"lower": [0, 1.5]}, "still falls"),
    "a kink of the loss": (lambda x, t: bowl(x, t) + 9 * x.abs().sum(), [0.0, 0.0], {}, "no min"),
    "saddle": (lambda x, t: (x - t).prod(), [1.0, 2.0], {}, "bends down"),
    "unused": (lambda x, t: bowl(x[0], t[0]), [1.0, 5.0], {}, r"level.*\(see p0\[1\]\)"),
    "a sum": (lambda x, t: bowl(x.sum(), t), [0.3, 1.2], {}, "level"),
    "a product": (lambda x, t: bowl(x.prod(), t), [0.5, 3 - 1e-6], {}, "level"),
    "a product, from above": (lambda x, t: bowl(x.prod(), t), [0.5, 3 + 1e-6], {}, "level"),
    "a weak bound": (bowl, [1.0, 2.0], {"lower": 1}, r"only just holds \(see p0\[0\]\)"),
    "a weak inequality": (
        lambda x, t: Constrained(bowl(x, t), nonnegative={"top": 3 - x.sum()}),
        [1.0, 2.0],
        {},
        r"only just holds \(see 'top'\)",
    ),
    "an inequality that pulls": (
        lambda x, t: Constrained(bowl(x, t), nonnegative=5 - x.sum()),
        [2.0, 3.0],
        {},
        "no minimum",
    ),
    "infeasible": (lambda x, t: Constrained(bowl(x, t), zero=x.sum()), [1.0, 2.0], {}, "infeas"),
    "twice the same": (
        lambda x, t: Constrained(bowl(x, t), zero={"a": x.sum() - 1, "b": 3 * x.sum() - 3}),
        [0.0, 1.0],
        {},
        r"not independent \(see 'a' and 'b'\)",
    ),
    "a maximum on a circle": (
        lambda x, t: Constrained(x @ t, zero=x @ x - 5),
        [1.0, 2.0],
        {},
        "bends down",
    ),
    "an edge": (lambda x, t: Constrained(x @ t, nonnegative=x @ t - 5), [1.0, 2.0], {}, "level"),
    "abs, squared": (
        lambda x, t: bowl(x, t) + (x - t).abs().square().sum(),
        [1.0, 2.0],
        {},
        "smooth",
    ),
    "beside a large entry": (
        lambda x, t: bowl(x, t * t.new_tensor([1e4, 1])),
        [1e4, 1.5],
        {},
        "falls",
    ),
    "NaN": (lambda x, t: bowl(x, t) + (x - t).norm() ** 1.5, [1.0, 2.0], {}, "not finite"),
}


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("name", POINTS)
def test_the_error_says_why(name, dtype, is_large, monkeypatch):
    function, point, bounds, words = POINTS[name]
    x, theta = leaf(point, dtype), leaf([1.0, 2.0], dtype)
    if is_large:
        as_if_large(monkeypatch)
    with pytest.raises(LinAlgError, match=words):
        differentiable([x], lambda: function(x, theta), **bounds)
    assert torch.equal(x, leaf(point, dtype)) and x.grad is None and theta.grad is None


def test_a_large_fit_that_can_be_shifted_as_a_whole():
    x, steps = leaf(torch.zeros(3000)), leaf(torch.arange(2999).sin())
    minimize(GuardedGaussNewton([x]), lambda: x.diff() - steps)
    with pytest.raises(LinAlgError, match="level"):
        differentiable([x], lambda: x.diff() - steps)


class Once(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.exp()

    @staticmethod
    @once_differentiable
    def backward(ctx, seed):
        return seed * ctx.saved_tensors[0].exp()


class Twice(Once):
    @staticmethod
    def backward(ctx, seed):
        return seed * ctx.saved_tensors[0].exp()


class Stale(Once):
    @staticmethod
    def backward(ctx, seed):
        return seed * ctx.saved_tensors[0].detach().exp()


@pytest.mark.parametrize("function", [Once, Stale, Twice])
def test_a_custom_function_is_checked(function):
    x, theta = leaf([0.0]), leaf([1.0])

    def fun(x, theta):
        return (function.apply(x) + x * x - theta * x).sum(-1)

    if function is Twice:
        rows = minimize_batch(fun, x.detach()[None], theta[None], differentiable=True).x
        (differentiable([x], lambda: fun(x, theta))[0] + rows).backward()
        assert theta.grad.item() == pytest.approx(2 / 3)
        return
    with pytest.raises(LinAlgError, match="custom autograd"):
        differentiable([x], lambda: fun(x, theta))
    with pytest.warns(RuntimeWarning, match="custom autograd"):
        minimize_batch(fun, x.detach()[None], theta[None], differentiable=True).x.sum().backward()
    assert x == 0 and theta.grad == 0


def test_a_solve_inside_the_closure_has_no_second_derivative():
    theta, fit = leaf(THETA), FITS["loss"]
    goal = solved(fit, theta).detach()
    with pytest.raises(RuntimeError, match=r"need the second derivatives.*through a solve"):
        differentiable([theta], lambda: solved_rows(fit, theta[None]).x - goal)


@pytest.mark.parametrize("is_row", [False, True])
def test_second_derivatives_are_refused(is_row):
    theta, fit = leaf(THETA), FITS["loss"]
    x = solved_rows(fit, theta[None]).x if is_row else solved(fit, theta)
    (slopes,) = torch.autograd.grad(x.sum() + theta.square().sum(), theta, create_graph=True)
    with pytest.raises(RuntimeError, match="Second derivatives through a solve"):
        torch.autograd.grad(slopes.sum(), theta)


def test_medians_on_a_data_point_get_no_wrong_gradient():
    points = leaf((torch.arange(600, dtype=F64) ** 2).sin().view(60, 5, 2))
    with pytest.warns(RuntimeWarning, match="gradient of 0"):
        report = minimize_batch(
            lambda x, p: (x[:, None] - p).norm(dim=2).sum(1),
            points.detach().mean(1),
            points,
            differentiable=True,
        )
    distances = (report.x[:, None] - points).norm(dim=2).amin(1)
    assert (distances < 1e-9).any() and torch.equal(report.has_gradient, distances > 1e-5)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_forward_mode_is_refused():
    x = leaf([1.0])
    with forward_ad.dual_level(), pytest.raises(NotImplementedError, match="Forward mode"):
        theta = forward_ad.make_dual(x.detach().clone(), x.detach().clone())
        differentiable([x], lambda: x - theta)


def test_bad_rows_get_no_gradient_and_spoil_no_other():
    t, gain = torch.linspace(0, 1, 6, dtype=F64), leaf(2.0)
    data = leaf(torch.stack([t + t.cos(), t * torch.nan, t, 3 - t * t]))
    uses = torch.tensor([1, 1, 0, 1], dtype=F64)[:, None]

    def fun(x, data, uses):
        return x[:, :1] * uses + (x[:, 1:] * t).sinh() - gain * data

    def gradients(rows):
        report = least_squares_batch(
            fun,
            0 * data[rows, :2].detach().nan_to_num(),
            (data[rows], uses[rows]),
            differentiable=True,
        )
        return report, *torch.autograd.grad(report.x.sum(), [gain, data])

    with pytest.warns(
        RuntimeWarning, match=r"(?s)2 of the rows.*Rows 1: .*finite.*Rows 2: .*level"
    ):
        report, *found = gradients([0, 1, 2, 3])
    assert report.has_gradient.tolist() == [True, False, False, True]
    torch.testing.assert_close(found, [*gradients([0, 3])[1:]])
    assert found[0] != 0 and not found[1][1:3].any()


def test_rows_whose_budget_ran_out_get_no_gradient():
    with pytest.warns(RuntimeWarning, match="no minimum"):
        report = solved_rows(FITS["loss"], leaf([THETA]), max_evals=2)
    assert not report.has_gradient.any()


@pytest.mark.parametrize("option", ["args", "upper"])
def test_a_graph_that_would_be_lost_draws_a_warning(option):
    given = {"args": (torch.ones(2, 1),), "upper": torch.ones(())}
    given[option] = (leaf([[1.0], [2.0]], F32),) if option == "args" else leaf(1.0, F32)

    def solve():
        return minimize_batch(lambda x, y: (x - y).square().sum(1), torch.zeros(2, 1), **given)

    with pytest.warns(UserWarning, match=f"in {option} requires grad.*differentiable=True"):
        assert not solve().x.requires_grad
    with torch.no_grad():
        solve()


def test_bad_input():
    x, theta = leaf([1.0, 2.0]), leaf([1.0, 2.0])
    for params, closure, options, words in [
        ([], lambda: bowl(x, theta), {}, "got no parameters"),
        ([x], lambda: bowl(x, theta).item(), {}, "does not depend on the parameters"),
        ([x], lambda: bowl(x, theta), {"upper": 1}, "outside lower and upper"),
        ([x], lambda: x - theta, {"robust": "l1"}, "robust='l1' is not allowed"),
        ([{"params": [x], "weight_decay": "auto"}], lambda: x - theta, {}, "weight_decay='auto'"),
    ]:
        with pytest.raises(ValueError, match=words):
            differentiable(params, closure, **options)
