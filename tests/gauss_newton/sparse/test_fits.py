"""Whole sparse fits, under the contract of every optimizer."""

import copy
import io
import pickle

import pytest
import torch
from scipy.optimize import least_squares

from benchmarks.problems.sparse import Sparse, made_bundle
from tests.gauss_newton.sparse.structures import Maker, curves, field, lattice, ring
from tests.helpers import F32, F64
from torch_guarded_agd import GuardedGaussNewton, Status, minimize
from torch_guarded_agd.core.vectors.flat import FlatView
from torch_guarded_agd.gauss_newton.sparse.pattern import Pattern

FITS = {
    "ring": (ring, {}, "Cholesky"),
    "ring with a gauge": (lambda m: ring(m, anchored=False), {}, "Cholesky"),
    "curves": (curves, {}, "elimination"),
    "field": (field, {}, "Cholesky"),
    "lattice": (lattice, {"max_memory": 300_000}, "conjugate gradients"),
}


def fit(problem, **options):
    return minimize(GuardedGaussNewton(problem.params, **options), problem.residuals)


def gain_of_a_dense_step(problem):
    """In float64, from where the parameters stand."""
    flat, r = FlatView(problem.params), problem.vector()
    seeds = torch.eye(len(r), dtype=F64)
    parts = torch.autograd.grad(r, problem.params, seeds, is_grads_batched=True)
    J = torch.cat([part.reshape(len(r), -1) for part in parts], 1)
    step = torch.linalg.lstsq(J, r.detach()[:, None], 1e-10, driver="gelsd").solution
    assert len(step) == flat.dimension
    return (J @ step).square().sum().item()


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("name", FITS)
def test_it_converges_at_the_answer(name, dtype):
    build, options, solver = FITS[name]
    problem, exact = build(Maker(dtype)), build(Maker())
    first, report = exact.loss().item(), fit(problem, **options)
    assert (report.status, report.jacobian_way) == (Status.CONVERGED, "sparse passes")
    assert solver in report.jacobian_note
    assert report.evaluations < 250
    for twin, param in zip(exact.params, problem.params, strict=True):
        twin.data.copy_(param)
    eps = torch.finfo(dtype).eps
    assert gain_of_a_dense_step(exact) < 1e3 * eps * (report.loss + 1e3 * eps * first)


def test_a_bundle_adjustment_fits_its_noise():
    problem = made_bundle(3000)
    report = minimize(GuardedGaussNewton(problem.params), problem.residuals, max_evals=30)
    assert report.loss < 1.1 * (6000 - sum(param.numel() for param in problem.params))


def test_bounds_hold_and_the_answer_is_scipys():
    problem, twin, lowest = ring(Maker(), 40), ring(Maker(), 40), []
    (poses,), (x,) = problem.params, twin.params

    def watched():
        lowest.append(poses.min().item())
        return problem.residuals()

    def residuals(values):
        x.data.copy_(torch.from_numpy(values).view_as(x))
        return twin.vector().detach().numpy()

    poses.data.clamp_(min=-8.8)
    report = fit(Sparse([poses], watched), lower=-8.8)
    start = x.detach().flatten().clamp(min=-8.79).numpy().copy()
    theirs = least_squares(residuals, start, bounds=(-8.8, 99), xtol=1e-12, ftol=1e-12)
    assert (report.status, report.jacobian_way) == (Status.CONVERGED, "sparse passes")
    assert min(lowest) == -8.8 and report.active_bounds > 0
    assert report.loss == pytest.approx(2 * theirs.cost, rel=1e-7)


def test_weight_decay_is_a_prior():
    problem, twin = ring(Maker()), ring(Maker())
    report = fit(problem, weight_decay=2.0)
    fit(Sparse(twin.params, lambda: twin.residuals() | {"prior": twin.params[0]}))
    assert report.jacobian_way == "sparse passes"
    torch.testing.assert_close(problem.params, twin.params, atol=1e-5, rtol=0)


def boundary_value_problem(count, dtype):
    """u″ = −8 with u = 0 at both ends, whose rows are far fainter. The middle value is 1."""
    u = torch.zeros(count, dtype=dtype, requires_grad=True)
    report = fit(Sparse([u], lambda: (u.diff(n=2) * (count - 1) ** 2 + 8, u[0], u[-1])))
    return report, u[count // 2].item()


def test_a_fit_too_stiff_for_its_normal_equations_is_solved():
    report, middle = boundary_value_problem(2049, F64)
    assert (report.status, middle) == (Status.CONVERGED, pytest.approx(1, abs=1e-4))
    assert report.jacobians < 20


@pytest.mark.parametrize("count", [513, 1025])
def test_one_too_stiff_for_float32_is_not_called_converged(count):
    report, middle = boundary_value_problem(count, F32)
    assert abs(middle - 1) < 0.02 or "Use float64" in report.message


def test_neighbours_whose_moves_cancel_are_no_plateau():
    m = Maker()
    x, y = m.leaf(200), m.data(5, 200)
    y[0, ::3] += 30
    problem = Sparse([x], lambda: {"data": x - y, "prior": 2 * x.diff()})
    assert "plateau" not in fit(problem, robust={"data": "huber"}, robust_scale=1.5).message


def test_a_start_of_zeros_hides_no_entry(monkeypatch):
    m, finds, find = Maker(), [], Pattern.find
    monkeypatch.setattr(Pattern, "find", lambda *args: finds.append(1) or find(*args))
    x, y = torch.zeros(200, dtype=F64, requires_grad=True), m.data(200) / 4
    report = fit(Sparse([x], lambda: x + x * x.roll(1) / 3 - y))
    assert report.loss < 1e-25 and report.jacobians > 1
    assert len(finds) == 1


def test_a_pattern_that_changes_is_found_again():
    m = Maker()
    x, marks = m.leaf(150, 2), m.data(40, 2)
    home = 2 * m.data(150, 2)

    def residuals():
        nearest = torch.cdist(marks, x.detach()).argmin(1)
        return {"home": x - home, "marks": 3 * (x[nearest] - marks)}

    report = fit(problem := Sparse([x], residuals))
    assert (report.status, report.jacobian_way) == (Status.CONVERGED, "sparse passes")
    assert gain_of_a_dense_step(problem) < 1e-12 * report.loss


def test_data_may_grow_between_steps():
    problem, count = ring(Maker()), 30
    optimizer = GuardedGaussNewton(problem.params)

    def residuals():
        terms = problem.residuals()
        return terms | {"loops": terms["loops"][:count]}

    minimize(optimizer, residuals)
    count = 100
    report = minimize(optimizer, residuals)
    assert report.loss == pytest.approx(fit(ring(Maker())).loss, rel=1e-10)
    assert report.evaluations < 120


def test_masked_nan_data_are_left_out():
    m = Maker()
    x, y = m.leaf(200), m.data(200).abs().masked_fill(m.data(200) > 0, torch.nan)
    problem = Sparse([x], lambda: {"data": (x * y - 1).where(~y.isnan(), 0), "prior": x.diff()})
    report = fit(problem)
    assert (report.status, report.jacobian_way) == (Status.CONVERGED, "sparse passes")
    assert report.jacobians <= 4


def test_a_jacobian_that_does_not_fit_is_not_formed():
    with pytest.warns(UserWarning, match="max_memory"):
        report = fit(curves(Maker()), max_memory=20_000)
    assert (report.status, report.jacobians) == (Status.CONVERGED, 0)


def test_an_easy_large_fit_is_left_to_quasi_newton_steps():
    m = Maker()
    x, y = m.leaf(5000), m.data(5000)
    report = fit(Sparse([x], lambda: {"data": x - y, "prior": x.diff() / 2}))
    assert (report.status, report.jacobians) == (Status.CONVERGED, 0)
    assert "well conditioned" in report.jacobian_note


def by_state_dict(optimizer, problem):
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    new = GuardedGaussNewton(problem.params)
    new.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return new


def by_pickle(optimizer, problem):
    return by_state_dict(copy.deepcopy(pickle.loads(pickle.dumps(optimizer))), problem)


@pytest.mark.parametrize("clone", [by_state_dict, pytest.param(by_pickle, marks=pytest.mark.slow)])
@pytest.mark.parametrize("build", [ring, curves, pytest.param(field, marks=pytest.mark.slow)])
def test_it_resumes_exactly_from_any_call(build, clone):
    def run(clone, budget):
        problem = build(Maker())
        optimizer = GuardedGaussNewton(problem.params)
        while not optimizer.done:
            optimizer = clone(optimizer, problem)
            minimize(optimizer, problem.residuals, max_evals=budget)
        return [param.tolist() for param in problem.params]

    assert run(clone, 3) == run(lambda optimizer, _: optimizer, 3)


def test_only_the_named_terms_are_robust():
    clean, spoiled = ring(Maker()), ring(Maker(), outliers=5)
    fit(clean)
    report = fit(spoiled, robust={"loops": "cauchy"}, robust_scale={"loops": 3.0})
    assert report.status is Status.CONVERGED
    assert (spoiled.params[0] - clean.params[0]).abs().max() < 0.2
    terms = spoiled.residuals()
    assert report.terms["next"] == pytest.approx(terms["next"].square().sum().item())
    costs = 9 * (terms["loops"].square() / 9).log1p()
    assert report.terms["loops"] == pytest.approx(costs.sum().item())
    twin = ring(Maker(), outliers=5)
    assert fit(twin, robust="cauchy", robust_scale={"loops": 3}).loss == report.loss


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"robust": {"loop": "huber"}}, "names 'loop'.*'loops'"),
        ({"robust": "huber", "robust_scale": {"loop": 2}}, "robust_scale names 'loop'"),
        ({"robust_scale": {"loops": 2}}, "gives that term no loss"),
        ({"robust": {"loops": "tukey"}}, r"robust\['loops'\]='tukey'"),
        ({"robust": "huber", "robust_scale": {"loops": 0}}, r"robust_scale\['loops'\]=0"),
    ],
)
def test_a_bad_dict_is_named_and_moves_nothing(options, words):
    problem = ring(Maker())
    with pytest.raises(ValueError, match=words):
        fit(problem, **options)
    assert torch.equal(problem.params[0], ring(Maker()).params[0])


def test_a_callback_that_edits_a_scale_is_told_that_it_waits():
    problem = ring(Maker())
    optimizer = GuardedGaussNewton(problem.params, robust="huber", robust_scale={"loops": 2})
    scales = optimizer.param_groups[0]["robust_scale"]
    with pytest.warns(UserWarning, match="edited robust_scale"):
        minimize(optimizer, problem.residuals, callback=lambda _: scales.update(loops=1.0))


def test_a_dict_is_saved_and_its_edits_are_seen():
    problem = ring(Maker(), outliers=5)
    optimizer = GuardedGaussNewton(problem.params, robust={"loops": "huber"})
    first = minimize(optimizer, problem.residuals).loss
    optimizer = by_state_dict(optimizer, problem)
    assert minimize(optimizer, problem.residuals).loss == first
    optimizer.param_groups[0]["robust"]["loops"] = "cauchy"
    assert minimize(optimizer, problem.residuals).loss < first / 2
