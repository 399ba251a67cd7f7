"""Hessian products, eigenvalues, subproblems, and leaving saddles."""

import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd.function import once_differentiable

from tests.helpers import (
    F32,
    F64,
    Counted,
    gradient,
    leaf,
    quadratic,
    rosenbrock,
    state_entries,
)
from tests.registry import REGISTRY, Entry, over
from torch_guarded_agd import (
    GuardedAGD,
    GuardedQuasiNewton,
    Status,
    classic,
    lowest_curvature,
    minimize,
)
from torch_guarded_agd.core.optim.opening import standalone_run
from torch_guarded_agd.search.conjugate_gradient import ConjugateGradient
from torch_guarded_agd.search.lanczos import Lanczos
from torch_guarded_agd.search.model import QuadraticModel
from torch_guarded_agd.search.power import PowerIteration

SECOND_ORDER = [
    *(entry for entry in REGISTRY if entry.second_order),
    Entry("power", lambda p, **o: classic.NegativeCurvatureDescent(p, eigensolver="power", **o)),
    Entry("paper", lambda p, **o: GuardedAGD.paper(p, second_order=True, **o)),
    Entry("theory", lambda p, **o: GuardedAGD.theory(p, L1=8, L2=10, second_order=True, **o)),
]


def hessian(f, x):
    return torch.autograd.functional.hessian(f, x.detach().double())


def with_backward(f, x):
    def closure():
        loss = f(x)
        loss.backward()
        return loss

    return closure


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize(("dtype", "accuracy"), [(F64, 1e-8), (F32, 1e-4)])
@pytest.mark.parametrize("n", [2, 10, 150])
def test_lowest_curvature_agrees_with_a_dense_solver(n, dtype, accuracy, backward):
    x = leaf(torch.randn(n), dtype)
    x.grad, start = torch.ones_like(x), x.detach().clone()
    closure = with_backward(rosenbrock, x) if backward else lambda: rosenbrock(x)
    value, (direction,) = lowest_curvature([x], closure)
    H = hessian(rosenbrock, x)
    values = torch.linalg.eigvalsh(H)
    assert abs(value - values[0]) <= accuracy * values.abs().max()
    assert (
        abs(direction.double() @ H @ direction.double() - values[0])
        <= accuracy * values.abs().max()
    )
    assert torch.equal(x, start)
    assert torch.equal(x.grad, torch.ones_like(x))


def test_a_faint_negative_eigenvalue_under_a_wide_spectrum():
    scales = torch.cat([torch.tensor([-1e-3]), torch.linspace(0, 1, 4999)]).double()
    x = leaf(torch.zeros(5000))
    assert lowest_curvature([x], lambda: (scales * x * x).sum() / 2).value == pytest.approx(-1e-3)


def test_frozen_and_unused_parameters_get_no_direction():
    x, unused, frozen = leaf([0.0]), leaf([1.0]), torch.ones(2)
    value, direction = lowest_curvature([frozen, x, unused], lambda: 2 * x @ x)
    assert value == pytest.approx(4)
    assert [part.abs().sum().item() for part in direction] == pytest.approx([0, 1, 0])


class OnceSquare(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x * x

    @staticmethod
    @once_differentiable
    def backward(ctx, output):
        return 2 * ctx.saved_tensors[0] * output


def test_an_operation_with_no_second_derivative_falls_back_on_differences():
    x = leaf([0.5])
    value, _ = lowest_curvature([x], lambda: (x * x - 3 * OnceSquare.apply(x)).sum())
    assert value == pytest.approx(-4)


def test_differences_narrow_to_stay_in_the_domain():
    x = leaf([1e-6])
    value, _ = lowest_curvature([x], with_backward(lambda x: -x.log().sum(), x))
    assert value == pytest.approx(1e12, rel=0.2)


@pytest.mark.parametrize("search", [Lanczos, PowerIteration])
@given(seed=st.integers(0, 999))
def test_eigen_searches_meet_their_accuracy_within_their_bounds(search, seed):
    A, _ = quadratic(torch.linspace(-0.3, 1, 100), seed)
    x = leaf(torch.zeros(100))
    with standalone_run([x], lambda: x @ A @ x / 2, None) as run:
        pair = search.start(run, run.best, seed, 0.05).search(run)
    assert pair.vector @ A @ pair.vector <= -0.3 + 0.05
    log = torch.tensor(100 / 0.01**2).log()
    assert run.report().hessian_products <= 1 + (
        log * (20 / 8) ** 0.5 if search is Lanczos else log * 20
    )


def model_step(A, g, radius):
    x = leaf(torch.zeros(len(g)))
    with standalone_run([x], lambda: g @ x + x @ A @ x / 2, None) as run:
        lanczos = Lanczos.start(run, run.best, 0, relative=1e-8)
        return QuadraticModel.at(run, run.best, 1e-8, lanczos).minimise(run, radius)


@pytest.mark.parametrize("kind", ["ball", "cubic"])
@pytest.mark.parametrize("case", ["convex", "indefinite", "hard"])
@pytest.mark.parametrize("n", [5, 80])
def test_subproblems_agree_with_scipy(n, case, kind):
    A, g = quadratic(torch.linspace(1 if case == "convex" else -1, 4, n))
    lowest = torch.linalg.eigh(A).eigenvectors[:, 0]
    if case == "hard":
        g = (g - lowest * (lowest @ g)) / 1000
    s, value = model_step(
        A, g, (lambda _: 1.5) if kind == "ball" else (lambda multiplier: multiplier)
    )
    assert value == pytest.approx((g @ s + s @ A @ s / 2).item())

    def model(s):
        s = torch.as_tensor(s)
        return g @ s + s @ A @ s / 2 + (s.norm() ** 3 / 3 if kind == "cubic" else 0)

    ball = [{"type": "ineq", "fun": lambda s: 1.5**2 - s @ s, "jac": lambda s: -2 * s}]
    reference = min(
        scipy.optimize.minimize(
            lambda s: model(s).item(),
            start.numpy(),
            jac=lambda s: gradient(model, torch.as_tensor(s)).numpy(),
            method="SLSQP",
            constraints=ball if kind == "ball" else [],
            options={"ftol": 1e-13, "maxiter": 500},
        ).fun
        for start in (lowest, -lowest)
    )
    assert model(s).item() == pytest.approx(reference, rel=1e-6)
    assert kind == "cubic" or s.norm() <= 1.5 * (1 + 1e-9)


@pytest.mark.parametrize("lowest", [0.1, -0.5])
def test_conjugate_gradients_solve_or_find_negative_curvature(lowest):
    A, g = quadratic(torch.linspace(lowest, 4, 40))
    x = leaf(torch.zeros(40))
    with standalone_run([x], lambda: g @ x + x @ A @ x / 2, None) as run:
        s, curvature = ConjugateGradient.start(run.best, 0.0, 1e-10).solve(run)
    if lowest > 0:
        assert curvature is None
        assert torch.allclose(s, torch.linalg.solve(A, -g))
    else:
        assert (s @ A @ s).item() == pytest.approx(curvature)
        assert curvature < 0


def saddle(x):
    return (x[0] ** 2 - 1) ** 2 / 4 + x[1:].square().sum()


def maximum(x):
    return ((x**2 - 1) ** 2).sum() / 4


@pytest.mark.slow
@over(SECOND_ORDER)
@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize(
    ("f", "start"),
    [(saddle, [0.0] * 4), (maximum, [0.0] * 3), (saddle, [0.0] + [0.3] * 39)],
    ids=["saddle", "maximum", "towards-a-saddle"],
)
def test_second_order_methods_end_at_a_minimum(make, f, start, backward):
    x = leaf(start)
    closure = Counted(with_backward(f, x) if backward else lambda: f(x))
    report = minimize(make([x], tol=1e-6), closure, max_evals=50_000)
    assert report.status is Status.CONVERGED
    assert report.evaluations == closure.calls
    assert gradient(f, x).norm() <= 1e-6
    lowest = torch.linalg.eigvalsh(hessian(f, x))[0].item()
    assert lowest > 1
    if not make.name.startswith("Perturbed"):
        assert report.hessian_products > 0
        assert report.lowest_curvature == pytest.approx(lowest, rel=0.02)


@pytest.mark.parametrize("make", [GuardedAGD, GuardedQuasiNewton])
def test_first_order_runs_stay_on_a_saddle_and_claim_no_curvature(make):
    x = leaf([0.0, 0.0])
    report = minimize(make([x]), lambda: saddle(x))
    assert (report.status, report.lowest_curvature, x.tolist()) == (Status.CONVERGED, None, [0, 0])


def test_a_search_is_paid_from_the_budget_in_bounded_memory():
    x, scales = leaf(torch.zeros(3000)), torch.linspace(0, 1, 3000)
    optimizer, sizes = GuardedAGD([x], second_order=True), set()
    for _ in range(6):
        report = minimize(optimizer, lambda: (scales * x * x).sum(), max_evals=40)
        assert report.status is Status.BUDGET
        sizes.add(state_entries(optimizer) // 3000)
    assert 200 < report.hessian_products < report.evaluations == 240
    assert max(sizes) <= 80
