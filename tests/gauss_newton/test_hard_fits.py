"""Slopes that are not finite, graphs that are hard to read, and endings by the Jacobian."""

import math

import pytest
import torch
from torch import nn

from benchmarks.measures import more
from tests.gauss_newton.test_jacobian import ThroughNumpy
from tests.helpers import F64, leaf, through_file
from torch_guarded_agd import GuardedGaussNewton, GuardedQuasiNewton, Status, minimize

TIMES = torch.linspace(0, 3, 12, dtype=F64)


def fit(make, params, residuals, **options):
    closure = residuals if make is GuardedGaussNewton else lambda: residuals().square().sum()
    return minimize(make(params, **options), closure)


both = pytest.mark.parametrize("make", [GuardedGaussNewton, GuardedQuasiNewton])


def hill(p):
    return p[0] + p[1] / (1 + (TIMES / p[2]) ** p[3])


@both
def test_a_dose_of_0_under_a_fitted_power(make):
    p = leaf([0, 5, 1, 1])
    assert fit(make, [p], lambda: hill(p) - hill([1, 4, 0.7, 0.6])).status is Status.CONVERGED
    assert p.tolist() == pytest.approx([1, 4, 0.7, 0.6])


def test_such_a_run_resumes_exactly():
    def run(pause):
        p = leaf([0, 5, 1, 0.9])
        optimizer = GuardedGaussNewton([p], max_iter=2)
        for _ in range(3):
            optimizer.step(lambda: hill(p) - hill([1, 4, 0.7, 0.6]))
            if pause:
                saved, optimizer = through_file(optimizer.state_dict()), GuardedGaussNewton([p])
                optimizer.load_state_dict(saved)
        return p.tolist(), optimizer.report

    assert run(True) == run(False)


@both
def test_a_deviance_residual_that_is_exactly_0(make):
    counts, mean = torch.tensor([1.0, 2, 3, 2], dtype=F64), leaf(1.0)

    def residuals():
        deviances = 2 * (mean - counts + counts * (counts / mean).log())
        return (counts - mean).sign() * deviances.clamp(min=0).sqrt()

    fit(make, [mean], residuals)
    assert mean.item() == pytest.approx(2)


@both
@pytest.mark.parametrize("lower", [None, 0])
def test_masked_inputs_that_are_nan(make, lower):
    inputs = torch.randn(40, 3, dtype=F64)
    y, inputs[::3] = (inputs @ inputs.new_tensor([0.1, 0.2, 0.3])).tanh(), math.nan
    w, seen = leaf([0, 0, 0]), ~inputs[:, 0].isnan()
    fit(make, [w], lambda: ((inputs @ w).tanh() - y).where(seen, 0), lower=lower)
    assert w.tolist() == pytest.approx([0.1, 0.2, 0.3])


def test_a_nan_gradient_on_a_bound_is_no_convergence():
    """This closure calls `backward` itself, so its gradient cannot be mended."""
    t, p = TIMES.where(TIMES[3] != TIMES, math.nan), leaf([0, 0])

    def closure():
        loss = (p[0] * (-p[1] * t).exp() - 1).where(~t.isnan(), 0).square().sum()
        return loss.backward() or loss

    report = minimize(GuardedQuasiNewton([p], lower=0), closure)
    assert report.status is Status.STALLED
    assert "not finite" in report.message


def test_an_error_names_the_residual():
    p = leaf([1.0])
    optimizer = GuardedGaussNewton([p])
    with pytest.raises(ValueError, match=r"residual \[1, 0\] of item b\."):
        optimizer.step(lambda: {"a": p, "b": p / torch.tensor([[1.0, 2], [0, 3]])})
    with pytest.raises(ValueError, match=r"residual \[2\], through its slope"):
        optimizer.step(lambda: (p + torch.tensor([1.0, 2, -1, 0])).sqrt() + 1)


def test_a_thousand_calls_of_cat():
    model, x = nn.Linear(2, 4).double(), torch.randn(1100, 2, dtype=F64)

    def residuals():
        outputs, joined = model(x).sum(1) - x[:, 0], x[:0, 0]
        for output in outputs.split(1):
            joined = torch.cat([joined, output])
        return joined

    assert minimize(GuardedGaussNewton(model.parameters()), residuals, max_evals=4).loss < 1e-9


@pytest.mark.parametrize("gathered", [False, True])
def test_tables_in_different_units_are_no_network(gathered):
    units, rows = (1e-4, 1, 1e5), torch.arange(60) % 20 if gathered else None
    a, b, c = tables = [leaf(torch.full((20, 4), unit)) for unit in units]

    def residuals():
        own = [
            (t if rows is None else t[rows]) / unit for t, unit in zip(tables, units, strict=True)
        ]
        return [table.exp() - 2 for table in own]

    report = minimize(GuardedGaussNewton([a, b, c]), residuals, max_evals=25)
    assert report.loss < 1e-20


def test_a_compiled_model_that_has_run_backward():
    model, x = nn.Sequential(nn.Linear(1, 3), nn.Tanh(), nn.Linear(3, 1)), torch.randn(30, 1)
    compiled = torch.compile(model, backend="aot_eager")
    compiled(x).sum().backward()
    report = minimize(
        GuardedGaussNewton(model.parameters()), lambda: compiled(x) - x, max_evals=130
    )
    assert report.jacobians > 0


def test_a_run_with_no_jacobian_says_why_and_what_to_do():
    a, b, x = leaf(torch.randn(5, 5)), leaf(torch.randn(5, 5)), torch.randn(4000, 10, dtype=F64)
    optimizer = GuardedGaussNewton([("a", a), ("b", b)])
    with pytest.warns(UserWarning, match="A Jacobian would take as long as"):
        report = minimize(optimizer, lambda: ThroughNumpy.apply(x @ torch.cat([a, b])), max_evals=5)
    assert (report.jacobians, report.jacobian_way) == (0, None)
    assert (
        "'a', of shape (5, 5), is used by Cat. Some operation has no second derivative, so each "
        "residual takes one. Passes are slow"
    ) in report.jacobian_note


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_heavy_edges_do_not_end_a_float32_network_untrained(seed):
    torch.manual_seed(seed)
    x, edges = torch.linspace(0, 1, 500)[:, None], torch.tensor([[0.0], [1.0]])
    net = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 1))

    def closure():
        return net(x) - (3 * torch.pi * x).sin() - 1, 1e4 * (net(edges) - 1)

    assert minimize(GuardedGaussNewton(net.parameters()), closure, max_evals=1500).loss < 0.1


def test_a_redundant_linear_fit_ends_at_once_and_says_so():
    A, p = torch.randn(30, 2, dtype=F64), leaf([1, 1, 1])
    report = minimize(GuardedGaussNewton([("p", p)]), lambda: A @ (p[:2] + p[2]) - 1)
    assert (report.status, report.evaluations < 12) == (Status.CONVERGED, True)
    assert "no longer depends on some entries of parameter 'p'" in report.message


def test_a_jacobian_that_is_not_the_slope_ends_no_run():
    A, y, p = torch.randn(30, 2, dtype=F64), torch.randn(30, dtype=F64), leaf([0, 0])
    report = minimize(GuardedGaussNewton([p]), lambda: (A @ p - y) * (1 + p[0].detach() ** 2))
    assert report.status is not Status.CONVERGED


@pytest.mark.parametrize("solver", [more.GAUSS_NEWTON, more.ROWS])
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name not in ("watson", "brown_dennis")))
        for name in more.PROBLEMS
    ],
)
def test_the_problems_of_more_garbow_and_hillstrom(name, solver):
    ending = more.solve(name, solver)
    assert ending.is_solved
    assert ending.calls < (80 if name == "watson" else 600)


@pytest.mark.slow
def test_early_steps_do_not_stick_on_the_bounds():
    """A planar arm with seven joints, whose hand and one elbow have to reach given places."""

    def places(angles):
        return torch.polar(torch.ones_like(angles), angles.cumsum(0)).cumsum(0)[[2, 6]]

    def reaches(target):
        optimizer = GuardedGaussNewton([x := leaf([0.0] * 7)], lower=-2, upper=2)
        return minimize(optimizer, lambda: places(x) - target, max_evals=120).loss < 1e-10

    targets = map(places, 4 * torch.rand(100, 7, dtype=F64) - 2)
    assert sum(map(reaches, targets)) >= 83  # Plain projection reaches 80.


def test_a_step_that_would_meet_a_bound_stays_inside_and_the_fit_still_lands_there():
    x, seen = leaf([0.5, 0.5]), []
    optimizer = GuardedGaussNewton([x], lower=0)
    report = minimize(
        optimizer,
        lambda: x - x.new_tensor([-0.1, 0.6]),
        callback=lambda _: seen.append(x[0].item()),
    )
    assert seen[0] > 0 and report.status is Status.CONVERGED
    assert x.tolist() == pytest.approx([0, 0.6], abs=1e-12)
