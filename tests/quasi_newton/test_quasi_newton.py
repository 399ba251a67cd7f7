from itertools import pairwise

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import (
    F32,
    F64,
    evaluated,
    gradient,
    inverse_hessian,
    iterate,
    leaf,
    path,
    quadratic,
    rosenbrock,
    small_network,
    state_bytes,
)
from torch_guarded_agd import GuardedQuasiNewton, Status, minimize
from torch_guarded_agd.core.optim.opening import standalone_run
from torch_guarded_agd.quasi_newton.dense import Dense
from torch_guarded_agd.quasi_newton.pairs import Pairs


def curved(x):
    return rosenbrock(x) + x.cosh().sum() + (x**4).sum()


def broyden(H, s, y, tau=1.0, phi=1.0):
    v = s / (s @ y) - H @ y / (y @ H @ y)
    core = H - torch.outer(H @ y, H @ y) / (y @ H @ y) + phi * (y @ H @ y) * torch.outer(v, v)
    return core / tau + torch.outer(s, s) / (s @ y)


def conjugate(s, y, s_before, y_before):
    bend = s_before @ y_before
    a, b = s @ y_before / bend, s_before @ y / bend
    left = s @ y - a * b * bend
    fits = left > 0.01 * s @ y and (a - b) ** 2 * bend < 0.01 * left
    return (s - a * s_before, y - b * y_before) if fits else (s, y)


def al_baali(b, h, n):
    """The factor on τ, and φ, as Urban, Stefanou and Pons state them."""
    a = b * h - 1
    rho = min(1, h * (1 - (a / (1 + a)).sqrt()))
    theta = max((rho - 1) / a, min(1 / rho, (1 - b) / b))
    sigma = 1 + a * theta
    q = abs(sigma) ** (1 / (1 - n))
    return (q if theta <= 0 else min(q, 1 / theta)), (1 - theta) / sigma


@pytest.mark.parametrize(("n", "least_steps"), [(1, 4), (2, 4), (12, 30)])
def test_with_full_memory_each_step_is_that_of_the_textbook_update(n, least_steps):
    """The first 24 updates are BFGS on the latest γ, and the later ones are Broyden's."""
    x = leaf(torch.linspace(-1.2, 0.7, n))
    points = path(GuardedQuasiNewton([x], precondition=False, tol=1e-4), curved, x, 40)
    assert len(points) > least_steps
    H, shortfall, pairs, scalings = None, 0.0, [], 0
    for k, (before, after) in enumerate(pairwise(points)):
        s, g = after - before, gradient(curved, before)
        direction = -g if H is None else -H @ g
        assert torch.allclose(s / s.norm(), direction / direction.norm(), atol=1e-6)

        y = gradient(curved, after) - g
        at_the_end = 6 * (curved(before) - curved(after)) + 3 * (2 * g + y) @ s + s @ y
        correction = (at_the_end / (s @ y)).clamp(1 / 1.5, 1.5)
        if k < 24:
            H = (s @ y) / (y @ y) / correction * torch.eye(n, dtype=F64)
            s, y = conjugate(s, y, *pairs[-1]) if pairs and abs(correction - 1) < 0.06 else (s, y)
            pairs.append((s, correction * y))
            for pair in pairs:
                H = broyden(H, *pair)
            continue
        y = correction * y
        b = s @ torch.linalg.solve(H, s) / (s @ y)
        shortfall += 0.1 * (b.log() - shortfall)
        tau = min(1, max(1 / b, (-1.5 * (shortfall + 0.1)).exp()))
        q, phi = al_baali(b, y @ H @ y / (s @ y), n)
        H = broyden(H, s, y, tau * q, phi)
        scalings += tau < 1
    assert scalings > 0 or least_steps < 24


def test_on_a_quadratic_each_pair_is_made_conjugate_to_the_last():
    (A, b), x = quadratic(torch.logspace(0, 2, 30)), leaf(torch.zeros(30))
    optimizer = GuardedQuasiNewton([x], precondition=False)
    iterate(optimizer, lambda: x @ A @ x / 2 - b @ x, 10)
    S, Y, W, _ = optimizer._keeper.driver.method.cheap.pairs._parts()
    assert torch.allclose(S @ A, Y)
    assert (S @ Y.T).diagonal(1).abs().max() < 1e-8
    assert torch.allclose(W @ (S @ Y.T).triu(), torch.eye(10, dtype=F64), atol=1e-8)


def test_self_scaling_begins_only_in_a_long_run():
    x = leaf(torch.linspace(-1, 2, 300))
    optimizer = GuardedQuasiNewton([x], precondition=False, history_size=200, tol=0)
    for iterations, is_scaled in ((28, False), (30, True)):
        iterate(optimizer, lambda: (x**6).sum(), iterations)
        assert (optimizer._keeper.driver.method.cheap.pairs.D.max() > 1) == is_scaled


@given(st.integers(1, 6), st.integers(0, 99))
def test_a_short_history_is_bfgs_by_the_latest_pairs(capacity, seed):
    generator = torch.Generator().manual_seed(seed)
    x, scales = leaf(torch.ones(9)), torch.linspace(1, 9, 9, dtype=F64)
    with standalone_run([x], lambda: (scales * x).cosh().log().sum() + x @ x, None) as run:
        pairs, point, seen = Pairs.empty(run, 2 * capacity, capacity, 0.3), run.best, []
        for _ in range(9):
            pairs.look(run, point)
            H = 0.3 * torch.eye(9, dtype=F64)
            for s, y in seen[-capacity:]:
                H = broyden(H, s, y)
            direction, slope = pairs.direction(run, point)
            assert torch.allclose(direction, -H @ point.g)
            assert slope == pytest.approx(float(direction @ point.g))
            root = pairs.root(run)
            assert torch.allclose(root.T @ root, H)

            step = run.oracle.probe(torch.randn(9, generator=generator, dtype=F64), point)
            pairs.update(run, step, correction=1.0, tau=1.0)
            seen.append((step.end.x - point.x, step.end.g - point.g))
            point = step.end


def test_the_full_matrix_starts_as_the_pairs_over_the_geometry(monkeypatch):
    root, errors = Pairs.root, []

    def checked(self, run):
        R, step = root(self, run), self.direction(run, run.best)[0]
        errors.append((R.T @ R @ run.best.g + step).norm() / step.norm())
        return R

    monkeypatch.setattr(Pairs, "root", checked)
    network = small_network()
    iterate(GuardedQuasiNewton(network.params), network.loss, 60)
    assert len(errors) == 1
    assert errors[0] < 1e-8


def test_the_full_matrix_stays_true_in_float32():
    x, scales = leaf(torch.ones(40), F32), torch.logspace(0, 9, 40)
    optimizer = GuardedQuasiNewton([x], precondition=False)
    assert iterate(optimizer, lambda: (scales * (x**2 + x**4)).sum(), 150).iterations == 150
    steps, g = optimizer._keeper.driver.method.cheap, x.grad.double()
    assert isinstance(steps.dense, Dense)
    assert steps.dense.square == pytest.approx(float(g @ inverse_hessian(steps) @ g), rel=1e-2)


@pytest.mark.parametrize("history", [2, 3, 4])
def test_the_shortest_histories_still_converge(history):
    x = leaf(torch.zeros(6))
    optimizer = GuardedQuasiNewton([x], history_size=history, tol=1e-5)
    assert minimize(optimizer, lambda: rosenbrock(x), max_evals=10**5).status is Status.CONVERGED


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("n", [1, 545, 2500, 3500, 20_000])
def test_a_small_models_state_fits_64_mib(n, dtype):
    x = leaf(torch.linspace(-1, 0, n), dtype)
    optimizer = GuardedQuasiNewton([x])
    iterate(optimizer, lambda: (x**4).sum(), 3)
    assert state_bytes(optimizer) <= 64 * 2**20


@pytest.mark.parametrize("history", [2, 7, 100])
def test_history_size_counts_vectors(history):
    x = leaf(torch.linspace(-1, 0, 5000))
    optimizer = GuardedQuasiNewton([x], history_size=history, precondition=False)
    iterate(optimizer, lambda: (x**4).sum(), 3)
    assert history <= state_bytes(optimizer) / x.nbytes <= history + 5


@pytest.mark.slow
def test_ten_million_parameters():
    x, scales = leaf(torch.zeros(10**7), F32), torch.linspace(1, 2, 10**7)
    report = iterate(GuardedQuasiNewton([x]), lambda: (scales * (x - 1).square()).mean(), 6)
    assert report.loss < 1e-4


def test_minimize_never_evaluates_a_point_twice():
    x = leaf([-1.2, 1.0])
    points = evaluated(GuardedQuasiNewton([x], tol=1e-8), rosenbrock, x)
    assert len({tuple(point.tolist()) for point in points}) == len(points)
