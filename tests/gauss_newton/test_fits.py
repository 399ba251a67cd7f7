"""What `GuardedGaussNewton` finds, beside SciPy and `GuardedQuasiNewton`."""

import numpy as np
import pytest
import scipy.optimize
import torch

from tests.gauss_newton.problems import TIMES, curve, decay, flat, pinn, sum_of_squares
from tests.helpers import F32, F64, leaf
from torch_guarded_agd import GuardedGaussNewton, GuardedQuasiNewton, Status, minimize


def scipys(residuals, start, **options):
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    return scipy.optimize.least_squares(
        lambda x: residuals(torch.tensor(x)).numpy(), start, "3-point", **tight, **options
    )


@pytest.mark.parametrize(("dtype", "digits"), [(F64, 1e-8), (F32, 1e-4)])
def test_a_curve_fit(dtype, digits):
    (p,), closure = curve(dtype)
    report, expected = minimize(GuardedGaussNewton([p]), closure), scipys(decay, [1.0, 1, 1])
    assert report.status is Status.CONVERGED
    assert p.tolist() == pytest.approx(expected.x, rel=digits)
    assert report.loss == pytest.approx(2 * expected.cost, rel=digits)
    assert report.jacobians < report.evaluations < 35
    assert f"{report.jacobians} Jacobians, by passes" in str(report)


@pytest.mark.parametrize("robust", ["soft_l1", "huber", "cauchy"])
def test_the_robust_losses_are_scipys(robust):
    def spoiled(p):
        return decay(p) + 2.0 * (torch.arange(30) % 7 == 3)

    p = leaf([2.0, 1.0, 0.0])
    report = minimize(GuardedGaussNewton([p], robust=robust, robust_scale=0.05), lambda: spoiled(p))
    expected = scipys(spoiled, [2.0, 1, 0], loss=robust, f_scale=0.05)
    assert report.status is Status.CONVERGED
    assert report.loss == pytest.approx(2 * expected.cost, rel=1e-10)
    assert p.tolist() == pytest.approx([3, 1.5, 0.5], abs=0.1)


@pytest.mark.parametrize("upper", [[9.0, 1.2, 9.0], [2.5, 9.0, 0.3], [9.0, 9.0, 9.0]])
def test_bounds(upper):
    p, seen = leaf([1.0, 0.2, 0.1]), []
    optimizer = GuardedGaussNewton([p], lower=1e-6, upper=torch.tensor(upper, dtype=F64))
    report = minimize(optimizer, lambda: seen.append(p.tolist()) or decay(p))
    expected = scipys(decay, [1.0, 0.2, 0.1], bounds=(1e-6, upper))
    assert report.status is Status.CONVERGED
    assert p.tolist() == pytest.approx(expected.x, rel=1e-7)
    assert report.active_bounds == np.count_nonzero(expected.active_mask)
    assert (np.min(seen) >= 1e-6) and (np.array(seen) <= upper).all()
    assert report.evaluations < 45


@pytest.mark.parametrize("lower", [None, 1e-6])
@pytest.mark.parametrize("start", [(1, 1), (2000, 300), (5000, 1000), (100, 5), (1e4, 3)])
def test_no_step_is_stranded_on_a_plateau(start, lower):
    t, p = torch.linspace(10, 320, 16, dtype=F64), leaf(start)
    minimize(
        GuardedGaussNewton([p], lower=lower),
        lambda: p[0] * (-t / p[1]).exp() - 1000 * (-t / 30).exp(),
    )
    assert p.tolist() == pytest.approx([1000, 30])


@pytest.mark.parametrize(("rows", "columns"), [(40, 8), (200, 120), (30, 150)])
def test_ridge_regression_with_a_decay_for_each_group(rows, columns):
    A, b = torch.randn(rows, columns, dtype=F64), torch.randn(rows, dtype=F64)
    u, v = leaf(torch.zeros(3)), leaf(torch.zeros(columns - 3))
    optimizer = GuardedGaussNewton(
        [{"params": [u], "weight_decay": 0}, {"params": [v]}], weight_decay=3
    )
    report = minimize(optimizer, lambda: A @ torch.cat([u, v]) - b)
    ridge = torch.diag(1.5 * (torch.arange(columns) >= 3))
    torch.testing.assert_close(flat([u, v]), torch.linalg.solve(A.T @ A + ridge, A.T @ b))
    assert report.status is Status.CONVERGED
    assert report.jacobians <= 10


def test_a_redundant_direction_is_left_alone():
    p = leaf([1.0, 1.0, 0.0])
    minimize(GuardedGaussNewton([p]), lambda: (p[0] + p[1]) * TIMES + p[2] - TIMES.exp())
    assert p[0].item() == pytest.approx(p[1].item(), rel=1e-4)


def test_a_polynomial_whose_normal_equations_have_no_digits():
    V = torch.linalg.vander(torch.linspace(3, 9, 60, dtype=F64), N=11)
    p, y = leaf(torch.zeros(11)), torch.linspace(0, 9, 60, dtype=F64).sin()
    units = V.norm(dim=0)
    least = (V / units @ torch.linalg.lstsq(V / units, y[:, None], driver="gels").solution)[
        :, 0
    ] - y
    assert minimize(GuardedGaussNewton([p]), lambda: V @ p - y).loss < 1.001 * least @ least


@pytest.mark.parametrize("robust", [None, "huber"])
def test_complex_residuals_and_parameters(robust):
    z, width = torch.tensor(1 + 0j, dtype=torch.complex128, requires_grad=True), leaf(2.0)
    optimizer = GuardedGaussNewton([z, width], robust=robust)
    report = minimize(
        optimizer, lambda: z / (1 + 1j * width * TIMES) - (2 - 3j) / (1 + 0.7j * TIMES)
    )
    assert report.status is Status.CONVERGED
    assert (z.item(), width.item()) == pytest.approx((2 - 3j, 0.7))


def test_quasi_newton_steps_take_over_where_the_residuals_stay_large():
    """Brown and Dennis's function. Gauss-Newton steps alone need several hundred Jacobians."""
    x, t = leaf([25.0, 5.0, -5.0, -1.0]), torch.arange(1, 21, dtype=F64) / 5
    report = minimize(
        GuardedGaussNewton([x]),
        lambda: (x[0] + t * x[1] - t.exp()) ** 2 + (x[2] + x[3] * t.sin() - t.cos()) ** 2,
    )
    assert (report.status, report.loss) == (Status.CONVERGED, pytest.approx(85822.2))
    assert report.evaluations < 150


@pytest.mark.parametrize("count", [30, 250], ids=["wide", "tall"])
def test_a_pinn_gets_far_lower_than_by_quasi_newton_steps(count):
    (params, closure), (twins, twin) = pinn(count), pinn(count)
    report = minimize(GuardedGaussNewton(params), closure, max_evals=400)
    other = minimize(GuardedQuasiNewton(twins), lambda: sum_of_squares(twin()), max_evals=400)
    assert report.loss < other.loss / 10_000
    assert (report.jacobian_way, report.jacobian_note) == ("graph", "")
    assert report.terms == {k: pytest.approx(r.square().sum().item()) for k, r in closure().items()}


@pytest.mark.parametrize("count", [40, 600], ids=["wide", "tall"])
def test_chunks_give_the_same_steps(count):
    def run(**options):
        params, closure = pinn(count)
        optimizer = GuardedGaussNewton(params, **options)
        minimize(optimizer, closure, callback=lambda report: report.jacobians == 2)
        return flat(params)

    torch.testing.assert_close(run(max_memory=32 * min(count + 1, 193) ** 2), run())


def test_a_model_that_is_too_large_goes_on_and_says_so():
    params, closure = pinn()
    with pytest.warns(UserWarning, match="max_memory=1,000 bytes") as caught:
        report = minimize(GuardedGaussNewton(params, max_memory=1000), closure, max_evals=400)
    assert (len(caught), report.jacobians, report.jacobian_way) == (1, 0, None)
    assert "only quasi-Newton steps" in " ".join(str(report).split())
    assert report.loss < 1e-6


def test_validation_chooses_the_weight_decay():
    (params, closure), errors = pinn(6), []
    optimizer = GuardedGaussNewton(params, weight_decay="auto")

    def validate():
        errors.append((flat(params).norm().item() - 4) ** 2)
        return errors[-1]

    report = minimize(optimizer, closure, validate=validate, max_evals=300)
    assert report.weight_decay is not None
    assert report.validation_error == min(errors) == validate()
