"""P itself: what it is on any history, what it costs, and what it does for the calls."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import (
    F32,
    F64,
    iterate,
    leaf,
    quadratic,
    small_network,
    state_bytes,
    through_file,
)
from tests.registry import GUARDED, over
from torch_guarded_agd import GuardedAGD, GuardedQuasiNewton, Status, minimize, problems
from torch_guarded_agd.core.evaluation.measuring import Gauges
from torch_guarded_agd.core.evaluation.oracle import Stuck
from torch_guarded_agd.core.geometry import FACTORS, PLAIN, UNITS
from torch_guarded_agd.core.optim.opening import standalone_run
from torch_guarded_agd.core.vectors.point import Point
from torch_guarded_agd.geometry.blocks import batches
from torch_guarded_agd.geometry.layers import is_network
from torch_guarded_agd.geometry.learned import LearnedGeometry
from torch_guarded_agd.geometry.trust import QUASI_NEWTON_PACE
from torch_guarded_agd.guarded.momentum import Momentum
from torch_guarded_agd.quasi_newton.steps import QuasiNewton

SHAPES = [(5, 4), (5,), (3, 2, 3), (5, 4), ()]
SIZE = sum(map(math.prod, SHAPES))
PAIRS = {
    "healthy": lambda s, y: (s, y + 3 * s),
    "uphill": lambda s, y: (s, -s),
    "zero gradient": lambda s, y: (s, 0 * y),
    "zero step": lambda s, y: (0 * s, y),
    "dead units": lambda s, y: (s, (y + 3 * s) * (torch.arange(SIZE) % 4 > 0)),
    "one entry": lambda s, y: (s * (torch.arange(SIZE) == 2), s * (torch.arange(SIZE) == 2)),
    "rank one": lambda s, y: (s * 0 + 1, s * 0 + 1),
    "overflow": lambda s, y: (s, s * torch.finfo(s.dtype).max / 8),
    "huge": lambda s, y: (s * 1e-15, s * 1e15),
    "underflow": lambda s, y: (s * 1e-20, s * torch.finfo(s.dtype).tiny),
}


def kind_of(optimizer):
    return optimizer._keeper.driver.run.geometry.kind


@pytest.mark.parametrize("dtype", [F32, F64])
@given(history=st.lists(st.tuples(st.sampled_from(list(PAIRS)), st.integers(1, 12)), max_size=5))
def test_P_is_symmetric_positive_definite_and_bounded_on_any_history(dtype, history):
    params, generator = [leaf(torch.ones(s), dtype) for s in SHAPES], torch.Generator()
    with standalone_run(params, lambda: sum(p.square().sum() for p in params), None) as run:
        space, geometry = run.space, LearnedGeometry.start(run.space, 1.0, None, QUASI_NEWTON_PACE)
        origin = Point(space.zeros(1)[0], 1.0, space.zeros(1)[0], 0.0, 0.0)
        for name in (name for name, times in history for _ in range(times)):
            s, y = PAIRS[name](*torch.randn(2, SIZE, generator=generator, dtype=dtype))
            geometry.learn(
                space, run.oracle.secant(origin, Point(s, 1.0, y, 1.0, 1.0), Gauges(geometry))
            )

        for geometry.choice.kind in (PLAIN, UNITS, FACTORS):
            rows = [geometry.apply(space, row) for row in torch.eye(SIZE, dtype=dtype)]
            P, R = torch.stack(rows).double(), geometry.root(space).double()
            unit = P.diagonal().sqrt()
            assert unit.max() / unit.min() <= 1e8 * torch.finfo(dtype).eps ** -3
            scaled = P / unit / unit[:, None]
            assert torch.allclose(scaled, scaled.T, atol=1e-4)
            assert torch.allclose(scaled, (R / unit).T @ (R / unit), atol=1e-4)
            assert torch.linalg.eigvalsh(scaled)[0] > 1e-11


@pytest.mark.parametrize(
    ("shapes", "block", "sizes"),
    [
        ([(5, 4)] * 5, 10, [1] * 5),
        ([(5, 4)] * 5, 45, [2, 2, 1]),
        ([(5, 4), (3,), (2, 9), (7, 2, 3), (7,), (4, 4), (5, 4)], 1, [1] * 5),
    ],
)
@pytest.mark.parametrize("period", [1, 4])
def test_one_padded_batch_gives_the_same_P_as_small_batches(shapes, block, sizes, period):
    params, roots = [leaf(torch.ones(shape)) for shape in shapes], []
    with standalone_run(params, lambda: sum(p.square().sum() for p in params), None) as run:
        space, geometries = run.space, []
        for entries in (2**20, block):
            space.block = entries
            geometries.append(LearnedGeometry.start(space, 1.0, None, QUASI_NEWTON_PACE, period))
        origin = Point(space.zeros(1)[0], 1.0, space.zeros(1)[0], 0.0, 0.0)
        for geometry in geometries:
            generator = torch.Generator().manual_seed(0)
            for s, y in torch.randn(20, 2, space.dimension, generator=generator, dtype=F64):
                end = Point(s, 1.0, y + 3 * s, 1.0, 1.0)
                geometry.learn(space, run.oracle.secant(origin, end, Gauges(geometry)))
            roots.append(geometry.root(space))
            torch.testing.assert_close(geometry.apply(space, s), roots[-1].T @ roots[-1] @ s)
    assert [[len(f.members) for f in g.factors] for g in geometries] == [[5], sizes]
    torch.testing.assert_close(*roots)


@given(st.lists(st.tuples(st.integers(4, 700), st.integers(4, 700)), min_size=1, max_size=30))
def test_batches_hold_each_matrix_once_and_fit_their_memory(shapes):
    found = batches(shapes, 4, 2**20)
    assert sorted(m for batch in found for m in batch.members) == list(range(len(shapes)))
    assert sum(b.stored for b in found) <= max(12 * sum(map(math.prod, shapes)), 250_000)
    for members, (rows, columns), (j, k) in found:
        assert rows % j == columns % k == 0
        assert all(shapes[m][0] <= rows and shapes[m][1] <= columns for m in members)


def test_hundreds_of_shapes_take_few_batches():
    assert len(batches([(a, b) for a in range(8, 48, 2) for b in range(8, 48, 2)], 4, 2**20)) < 12


@over(GUARDED)
@pytest.mark.parametrize("lower", [None, -0.3])
def test_a_run_in_short_blocks_takes_the_same_steps(make, lower, monkeypatch):
    def after_some_steps():
        x, weights = leaf(torch.ones(200)), torch.logspace(0, 3, 200, dtype=F64)
        optimizer = make([x], lower=lower)
        minimize(optimizer, lambda: (weights * (x + 1).square()).sum() + x.sum() ** 2, max_evals=20)
        return x.detach()

    whole = after_some_steps()
    monkeypatch.setattr("torch_guarded_agd.core.vectors.space._CPU_BLOCK", 64)
    torch.testing.assert_close(after_some_steps(), whole)


def calls_to_fall(make, params, loss, share=1e-10):
    goal = share * loss().item()
    report = minimize(make(params), loss, max_evals=3000, callback=lambda r: r.loss < goal)
    assert report.loss < goal
    return report.evaluations


@pytest.mark.parametrize(("make", "growth"), [(GuardedQuasiNewton, 2), (GuardedAGD, 6)])
def test_calls_barely_grow_on_a_kronecker_product(make, growth):
    def calls(powers):
        A, B = (quadratic(torch.logspace(0, powers / 4, n), seed=n)[0] for n in (24, 16))
        noise = torch.randn(24, 16, generator=torch.Generator().manual_seed(0), dtype=F64)
        X = leaf(A.inverse() @ noise @ B.inverse())
        return calls_to_fall(make, [X], lambda: (A @ X @ B).square().sum())

    assert calls(8) <= growth * calls(2)  # Without a geometry, AGD needs a thousand times as many.


@over(GUARDED)
@pytest.mark.parametrize("dtype", [F32, F64])
def test_calls_barely_grow_on_a_badly_scaled_diagonal(make, dtype):
    def calls(powers):
        mild, b = quadratic(torch.linspace(1, 10, 200), dtype=dtype)
        x, scales = leaf(torch.zeros(200), dtype), torch.logspace(0, powers / 2, 200, dtype=dtype)
        return calls_to_fall(make, [x], lambda: (scales * x - b) @ mild @ (scales * x - b), 1e-8)

    assert calls(12) <= 2.5 * calls(3)


@over(GUARDED)
@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize(("start", "growth"), [(1.0, 1.2), (0.0, 5)], ids=["guess", "zero"])
def test_a_parameters_unit_changes_neither_the_answer_nor_much_the_calls(make, unit, start, growth):
    t = torch.linspace(0, 2, 30, dtype=F64)
    y = 2 + (-1.5 * t).exp() + 0.5 * (3 * t).sin()

    def fit(units):
        x = leaf(start * units)

        def loss():
            a, b, c = x / units
            return (a + (-b * t).exp() + c * (3 * t).sin() - y).square().sum()

        calls = calls_to_fall(make, [x], loss, 1e-14)
        assert (x / units).tolist() == pytest.approx([2, 1.5, 0.5], rel=1e-4)
        return calls

    plain = fit(torch.ones(3, dtype=F64))
    short_first_steps = 3 * start  # Units that were only guessed are tried with care.
    assert fit(torch.tensor([1, unit, 1], dtype=F64)) <= growth * plain + short_first_steps


@over(GUARDED)
@pytest.mark.parametrize("dtype", [F32, F64])
def test_a_network_takes_factors_and_gains_from_them(make, dtype):
    def loss_after(precondition):
        problem = problems.burgers(dtype=dtype, hidden=(48, 48, 48), points=100)
        optimizer = make(problem.params, precondition=precondition)
        report = minimize(optimizer, problem.loss, max_evals=100)
        assert kind_of(optimizer) == (FACTORS if precondition else PLAIN)
        return report.loss

    assert loss_after(True) < loss_after(False) / 3


@over(GUARDED)
def test_a_problem_with_no_structure_keeps_its_plain_steps(make):
    def solve(precondition):
        problem = problems.phase()
        optimizer = make(problem.params, tol=problem.tol, precondition=precondition)
        assert minimize(optimizer, problem.loss).status is Status.CONVERGED
        return problem.params[0]

    assert torch.equal(solve(True), solve(False))


@pytest.mark.parametrize(
    ("shapes", "expected"),
    [
        ([(50, 1), (50,), (1, 50), (1,)], True),
        ([(8, 1, 3, 3), (16, 8, 3, 3), (10, 256)], True),
        ([(10, 196), (10,)], False),
        ([(150, 5), (5, 150)], False),
        ([(150, 5), (90, 5), (150,), (90,)], False),
    ],
)
def test_which_shapes_look_like_a_network(shapes, expected):
    assert is_network(shapes) is expected


@over(GUARDED)
def test_a_network_resumes_exactly_at_any_iteration(make):
    network, twin = small_network(), small_network()
    optimizer = make(network.params)
    for _ in range(50):
        iterate(optimizer, network.loss, 1)
        state, optimizer = through_file(optimizer.state_dict()), make(network.params)
        optimizer.load_state_dict(state)
    iterate(make(twin.params), twin.loss, 50)
    assert kind_of(optimizer) == FACTORS
    assert all(map(torch.equal, network.params, twin.params))


@over(GUARDED)
def test_factors_leave_frozen_unused_and_masked_entries_alone(make):
    network, unused = small_network(), leaf(torch.ones(5, 6))
    first, mask = network.params[0].requires_grad_(False), torch.arange(30).view(5, 6) % 3 > 0
    before = [p.detach().clone() for p in network.params]

    def loss():
        network.loss().backward()
        network.params[2].grad *= mask
        return network.loss().detach()

    optimizer = make([*network.params, unused])
    iterate(optimizer, loss, 50)
    assert kind_of(optimizer) == FACTORS
    assert torch.equal(first, before[0])
    assert torch.equal(unused, torch.ones(5, 6))
    assert torch.equal(network.params[2] != before[2], mask)


@over(GUARDED)
def test_factors_serve_complex_and_tied_weights(make):
    generator = torch.Generator().manual_seed(0)
    inputs, W, U, V = (
        torch.randn(n, 6, generator=generator, dtype=torch.complex128) / 3 for n in (30, 6, 6, 6)
    )
    params = [p.requires_grad_() for p in (W, U, V)]

    def loss():
        hidden = (inputs @ W).sin() @ U
        return ((hidden @ V).sin() @ W.mH - inputs).abs().square().mean()

    first, optimizer = loss().item(), make(params)
    iterate(optimizer, loss, 8)
    assert kind_of(optimizer) == FACTORS
    assert iterate(optimizer, loss, 192).loss < 1e-2 * first


@over(GUARDED)
def test_resampled_data_keeps_the_geometry(make):
    network = small_network()
    optimizer = make(network.params)
    iterate(optimizer, network.loss, 20)
    geometry = optimizer._keeper.driver.run.geometry
    before = minimize(optimizer, lambda: 1.1 * network.loss(), max_evals=1).loss
    assert optimizer._keeper.driver.run.geometry is geometry
    assert iterate(optimizer, lambda: 1.1 * network.loss(), 10).loss < before


@pytest.mark.parametrize(
    ("make", "steps", "vectors"),
    [(GuardedAGD, Momentum, 32), (GuardedQuasiNewton, QuasiNewton, 64)],
)
@pytest.mark.parametrize(
    "shapes",
    [[(256, 256)] * 2, [(256, 128), (128, 256)] * 2, [(50_000, 2)], [(4, 4)] * 7, [(101, 997)]],
    ids=str,
)
def test_the_state_is_bounded_even_in_an_audit(make, steps, vectors, shapes, monkeypatch):
    def give_up(self, run):
        raise Stuck

    monkeypatch.setattr(steps, "step", give_up)
    params = [leaf(torch.linspace(0.1, 3, math.prod(s)).view(s), F32) for s in shapes]
    optimizer, sizes = make(params), []
    for _ in range(8):
        iterate(optimizer, lambda: sum(p.cos().sum() for p in params), 1)
        sizes.append(state_bytes(optimizer))
    vector = sum(p.nbytes for p in params)
    assert optimizer.report.audits > 0
    assert max(sizes) <= vectors * vector + (10**6 if vector < 4 * 10**5 else 0)
