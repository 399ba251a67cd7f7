from itertools import pairwise

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import F32, F64, evaluated, gradient, iterate, leaf, path, rosenbrock, tensors_in
from torch_guarded_agd import GuardedQuasiNewton, Status, minimize
from torch_guarded_agd.quasi_newton.metric import Metric


def dense(metric):
    Q, M = metric.Q[: metric.size].double(), metric.M[: metric.size, : metric.size]
    return metric.gamma * (torch.eye(Q.shape[1], dtype=F64) - Q.T @ Q) + Q.T @ M @ Q


@pytest.mark.parametrize("n", [1, 2, 12])
def test_with_full_memory_each_step_is_that_of_the_dense_update(n):
    def f(x):
        return rosenbrock(x) + x.cosh().sum() + (x**4).sum()

    x, eye = leaf(torch.linspace(-1.2, 0.7, n)), torch.eye(n, dtype=F64)
    points = path(GuardedQuasiNewton([x], history_size=max(n, 2), tol=1e-4), f, x, 40)
    assert len(points) > 4
    H, shortfall, scalings = None, 0.0, 0
    for before, after in pairwise(points):
        s, g = after - before, gradient(f, before)
        direction = -g if H is None else -H @ g
        assert torch.allclose(s / s.norm(), direction / direction.norm(), atol=1e-6)

        y = gradient(f, after) - g
        at_the_end = 6 * (f(before) - f(after)) + 3 * (2 * g + y) @ s + s @ y
        y = y * (at_the_end / (s @ y)).clamp(1 / 1.5, 1.5)
        H = (s @ y) / (y @ y) * eye if H is None else H
        b = s @ torch.linalg.solve(H, s) / (s @ y)
        shortfall += 0.1 * (b.log() - shortfall)
        tau = min(1, max(1 / b, (-1.5 * (shortfall + 0.1)).exp()))
        V = eye - torch.outer(y, s) / (s @ y)
        H = V.T @ H @ V / tau + torch.outer(s, s) / (s @ y)
        scalings += tau < 1
    assert scalings > 0


@given(st.integers(5, 12), st.integers(0, 99))
def test_compression_keeps_the_secant_the_step_and_positive_definiteness(history, seed):
    make_room, compressions = Metric.make_room, []

    def checked(self, space, g, *secant):
        if self.size < history or not secant:
            return make_room(self, space, g, *secant)
        g_full, s, y = (self.vector(space, coordinates) for coordinates in (g, *secant))
        step = dense(self) @ g_full
        g = make_room(self, space, g, *secant)
        H, Q = dense(self), self.Q[: self.size]
        assert self.size < history
        assert torch.allclose(Q @ Q.T, torch.eye(self.size, dtype=F64), atol=1e-12)
        assert torch.linalg.eigvalsh(H)[0] > 0
        assert (H @ y - s).norm() <= 1e-8 * s.norm()
        assert (H @ g_full - step).norm() <= 1e-8 * step.norm()
        assert (self.vector(space, g) - g_full).norm() <= 1e-10 * g_full.norm()
        compressions.append(self.size)
        return g

    x = leaf(torch.randn(30, generator=torch.Generator().manual_seed(seed)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Metric, "make_room", checked)
        iterate(GuardedQuasiNewton([x], history_size=history), lambda: rosenbrock(x), 30)
    assert len(compressions) >= 5


def test_the_basis_stays_orthonormal_in_float32():
    x, scales = leaf(torch.ones(400), F32), torch.logspace(0, 6, 400)
    optimizer = GuardedQuasiNewton([x], history_size=24)
    assert iterate(optimizer, lambda: (scales * x * x).sum(), 1500).iterations == 1500
    metric = optimizer._driver.method.cheap.metric
    Q = metric.Q[: metric.size]
    assert (Q @ Q.T - torch.eye(len(Q))).abs().max() < 1e-4


@pytest.mark.parametrize("history", [2, 3, 4])
def test_the_shortest_histories_still_converge(history):
    x = leaf(torch.zeros(6))
    optimizer = GuardedQuasiNewton([x], history_size=history, tol=1e-5)
    assert minimize(optimizer, lambda: rosenbrock(x), max_evals=10**5).status is Status.CONVERGED


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("n", [1, 30, 100, 545, 20_000])
def test_the_default_state_is_smaller_than_torchs_history(n, dtype):
    x = leaf(torch.linspace(-1, 0, n), dtype)
    optimizer = GuardedQuasiNewton([x])
    iterate(optimizer, lambda: (x**4).sum(), 3)
    assert sum(t.nbytes for t in tensors_in(optimizer.state_dict())) <= 190 * x.nbytes


def test_ten_million_parameters():
    x, scales = leaf(torch.zeros(10**7), F32), torch.linspace(1, 2, 10**7)
    report = iterate(GuardedQuasiNewton([x]), lambda: (scales * (x - 1).square()).mean(), 6)
    assert report.loss < 1e-4


def test_minimize_never_evaluates_a_point_twice():
    x = leaf([-1.2, 1.0])
    points = evaluated(GuardedQuasiNewton([x], tol=1e-8), rosenbrock, x)
    assert len({tuple(point.tolist()) for point in points}) == len(points)
