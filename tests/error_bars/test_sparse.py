"""`of`, and covariances from a sparse factor, against the dense ones."""

import math

import pytest
import torch

from benchmarks.problems.sparse import Sparse
from tests.gauss_newton.sparse.structures import Maker, curves, field, ring
from tests.helpers import F32, F64
from torch_guarded_agd import GuardedGaussNewton, covariance, minimize
from torch_guarded_agd.error_bars import sparse


def fitted(problem, **options):
    problem.params[0].data.clamp_(min=options.get("lower", -math.inf))
    minimize(GuardedGaussNewton(problem.params, **options), problem.residuals)
    return problem


@pytest.fixture
def both(monkeypatch):
    """The sparse result and the dense one, of a fit that is small enough for either."""

    def measure(problem, **options):
        results = []
        for fewest in (0, 10**6):
            monkeypatch.setattr(sparse, "_FEWEST", fewest)
            results.append(covariance(*problem, **options))
        kinds = [type(result._fit[2].func.__self__).__name__ for result in results]
        assert kinds == ["SparseInverse", "Spectrum"]
        return results

    return measure


def same(got, expected, share=1e-5):
    scale = expected.nan_to_num(0.0, 0.0, 0.0).abs().max().item()
    torch.testing.assert_close(got, expected, rtol=0, atol=share * scale, equal_nan=True)


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (lambda: ring(Maker(), 40), {}),
        (lambda: ring(Maker(), 40), {"lower": -8.8}),
        (lambda: ring(Maker(), 40, outliers=3), {"robust": {"loops": "cauchy"}}),
        (lambda: curves(Maker(), 60), {"robust": "huber", "robust_scale": 0.01}),
        (lambda: field(Maker(), 18, 3), {}),
    ],
    ids=["plain", "bounds", "one robust term", "blocks", "dense rows"],
)
def test_it_is_the_dense_result(both, problem, options):
    problem = fitted(problem(), **options)
    got, expected = both(problem, **options)
    # With a loss for each term, the sparse way estimates the terms' degrees of freedom.
    share = 0.02 if isinstance(options.get("robust"), dict) else 1e-5
    same(got.matrix, expected.matrix, share)
    assert (got.degrees_of_freedom, got.doubt) == (expected.degrees_of_freedom, "")
    first = problem.params[0]
    same(*(own.propagate(lambda: first[3] * first[9])[1] for own in (got, expected)), share)


@pytest.mark.parametrize("dtype", [F32, F64])
def test_a_gauge_leaves_poses_open_and_distances_known(both, dtype):
    problem = fitted(ring(Maker(dtype), 40, anchored=False))
    (poses,), (got, expected) = problem.params, both(problem)
    assert got.undetermined[0].all() and got.is_minimum
    assert got.degrees_of_freedom == 240 - 117
    errors = [
        own.propagate(lambda: poses[3, :2].dist(poses[20, :2]))[1].item() for own in (got, expected)
    ]
    assert errors[0] == pytest.approx(errors[1], rel=0.02)


@pytest.mark.parametrize("dense_rows", [0, 3])
def test_many_free_directions_are_counted_exactly(dense_rows):
    m = Maker()
    chains, mean, y, A = m.leaf(400, 3), m.leaf(), m.data(11), m.data(dense_rows, 1200)
    mean.data.copy_(y.mean())
    chains.data.zero_()

    def residuals():
        return chains.diff(), mean - y, A @ chains.flatten()

    result = covariance([chains, mean], residuals, of=mean)
    assert result.degrees_of_freedom == 10
    assert result.stderr[0].item() == pytest.approx(y.std().item() / 11**0.5)


def test_a_faint_share_in_a_gauge_is_still_undetermined():
    x, z = (torch.zeros(n, dtype=F64, requires_grad=True) for n in (1000, 1))
    result = covariance([x, z], lambda: (1e7 * x.diff(), z - x[0]), of=z, absolute_sigma=True)
    assert result.undetermined[0].all()


@pytest.mark.parametrize("count", [30, 60])
def test_a_quaternion_at_the_identity_raises_no_doubt(both, count):
    m = Maker()
    q, identity = m.leaf(count, 4), torch.eye(4, dtype=F64)[0]
    seen = (identity + 0.1 * m.data(count, 4)).diff(dim=0) * (1 - identity)
    q.data.mul_(0.01).add_(identity)

    def residuals():
        unit = q / q.norm(dim=1, keepdim=True)
        return (unit.diff(dim=0) - seen)[:, 1:], unit[0] - identity, (unit[2:] - unit[:-2])[:, 1:]

    assert [own.doubt for own in both(fitted(Sparse([q], residuals)))] == ["", ""]


@pytest.mark.parametrize("absolute_sigma", [False, True])
def test_a_term_does_not_change_the_errors_of_an_unrelated_one(absolute_sigma):
    m = Maker()
    a, b, rough, clean = m.leaf(), m.leaf(), m.data(100), m.data(900)
    rough[:30] *= 20
    problem = Sparse([a, b], lambda: {"rough": a - rough, "clean": b - clean})
    fitted(problem, robust={"rough": "huber"})
    joint = covariance(*problem, robust={"rough": "huber"}, absolute_sigma=absolute_sigma)
    alone = [
        covariance(a, lambda: a - rough, robust="huber", absolute_sigma=absolute_sigma),
        covariance(b, lambda: b - clean, absolute_sigma=absolute_sigma),
    ]
    same(joint.matrix.diagonal(), torch.cat([own.matrix[0] for own in alone]), 0.02)


def test_a_point_that_is_no_minimum_is_doubted(both):
    problem = fitted(curves(Maker(), 60))
    problem.params[0].data[5] += 0.01
    assert all("still falls" in own.doubt for own in both(problem))
    x = torch.zeros(150, dtype=F64, requires_grad=True)
    saddle = Sparse([x], lambda: {"all": x, "one": 5 * (x[7:8] ** 2 - 1), "smooth": x.diff()})
    assert all("bends down" in own.doubt for own in both(saddle))


@pytest.mark.parametrize("count", [20, 200], ids=["dense", "sparse"])
def test_of_is_a_block_of_the_whole(count):
    problem = ring(Maker(), count)
    (poses,), early = problem.params, problem.params[0][17]
    whole = covariance(*fitted(problem))
    part = covariance({"poses": poses}, problem.residuals, of={"a": early, "b": poses[[3, 1], 2]})
    entries = [51, 52, 53, 11, 5]
    same(part.matrix, whole.matrix[entries][:, entries])
    assert part.names[2:4] == ["poses[17, 2]", "poses[3, 2]"]
    same(part.stderr["b"], whole.stderr[0][[3, 1], 2])
    assert torch.equal(part.values, poses.detach().flatten()[entries])
    same(*(own.propagate(lambda: poses[5].sum())[1] for own in (part, whole)))


def test_of_takes_names_and_likelihoods():
    problem = fitted(curves(Maker(), 5))
    named = dict(zip(("own", "rate"), problem.params, strict=True))
    for closure in (problem.residuals, problem.loss):
        whole, part = covariance(named, closure), covariance(named, closure, of="rate")
        assert part.names == ["rate"] and part.stderr["rate"] == whole.stderr["rate"]


@pytest.mark.parametrize(
    ("of", "error", "words"),
    [
        (lambda p: "rte", ValueError, "of names 'rte'"),
        (lambda p: 2 * p[0], ValueError, "propagate"),
        (lambda p: p[0].detach(), ValueError, "not a parameter"),
        (lambda p: torch.ones(3, requires_grad=True)[1], ValueError, "not a parameter"),
        (torch.no_grad()(lambda p: p[0]), ValueError, "no_grad"),
        (lambda p: [], ValueError, "no entry"),
        (lambda p: 3, TypeError, "of holds a int"),
    ],
)
def test_a_bad_of_is_named(of, error, words):
    problem = curves(Maker(), 5)
    with pytest.raises(error, match=words):
        covariance(*problem, of=of(problem.params[0]))


@pytest.mark.parametrize("count", [2000, 100_000])
def test_a_large_fit_is_refused_without_of(count):
    problem, calls = ring(Maker(), count), []
    with pytest.raises(ValueError, match="of=poses"):
        covariance(problem.params, lambda: calls.append(1) or problem.residuals())
    assert len(calls) <= 2


@pytest.mark.slow
def test_errors_with_a_robust_term_hold_the_truth():
    t, held = torch.linspace(-1, 1, 60, dtype=F64), []
    options = {"robust": {"rough": "cauchy"}, "robust_scale": {"rough": 2.4}}
    for _ in range(250):
        p, (clean, rough) = torch.zeros(2, dtype=F64, requires_grad=True), torch.randn(2, 60)
        rough += 30 * torch.randn(60) * (torch.rand(60) < 0.1)

        def residuals(p=p, clean=clean, rough=rough):
            return {"clean": p[0] - clean, "rough": p[0] + p[1] * t - rough}

        errors = covariance(*fitted(Sparse([p], residuals), **options), **options).stderr[0]
        held.append(p.detach().abs() < 1.96 * errors)
    shares = torch.stack(held).double().mean(0)
    assert ((shares - 0.95).abs() < 3.5 * math.sqrt(0.95 * 0.05 / 250)).all(), shares
