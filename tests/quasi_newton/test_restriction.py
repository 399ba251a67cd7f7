"""With bounds, the pairs give Newton's step for their Hessian estimate on the free entries."""

from statistics import geometric_mean

import pytest
import torch

from benchmarks.measures import bounds
from tests.helpers import F32, F64, iterate, leaf, quadratic, state_bytes
from torch_guarded_agd import GuardedQuasiNewton, Status, minimize
from torch_guarded_agd.core.geometry import PLAIN, UNITS
from torch_guarded_agd.quasi_newton import restriction
from torch_guarded_agd.quasi_newton.restriction import Restriction


def bounded_fit(spread, dtype=F64, **options):
    A, b = quadratic(torch.logspace(-2, 1, 40), dtype=dtype)
    x, units = leaf(torch.zeros(40), dtype), torch.logspace(0, spread, 40, dtype=dtype)

    def loss():
        z = x * units
        return z @ A @ z / 2 - b @ z + z.cos().sum() / 50

    return GuardedQuasiNewton([x], lower=-1 / units, upper=2 / units, **options), loss


@pytest.mark.parametrize("rebuild_work", [1, 1e9], ids=["updated", "rebuilt"])
@pytest.mark.parametrize(("spread", "kind"), [(0, PLAIN), (4, UNITS)])
@pytest.mark.parametrize("history", [2, 10, 38])
def test_each_step_inverts_the_free_part_of_the_estimate(
    history, spread, kind, rebuild_work, monkeypatch
):
    times, errors, masks = Restriction.times, [], set()

    def checked(self, run, Z, D, count, g, scale, free):
        step, k = times(self, run, Z, D, count, g, scale, free), len(D)
        H = torch.diag(self.units * -scale / self.gamma)
        for slot in (index % k for index in range(count - k, count)):
            s, y = Z[:, slot]
            V = torch.eye(40, dtype=F64) - torch.outer(y, s)
            H = V.T @ H @ V + D[slot] * torch.outer(s, s)
        exact = -torch.linalg.solve(H.inverse()[free][:, free], g[free])
        errors.append((step[free] - exact).norm() / exact.norm())
        masks.add((self.kind, *free.tolist()))
        return step

    monkeypatch.setattr(Restriction, "times", checked)
    monkeypatch.setattr(restriction, "_REBUILD_WORK", rebuild_work)
    monkeypatch.setattr(restriction, "_SLICE", 16)
    iterate(*bounded_fit(spread, history_size=history, precondition=kind == UNITS), 30)
    assert len({mask for mask in masks if mask[0] == kind}) > 2
    assert max(errors) < 1e-6


@pytest.mark.parametrize("dtype", [F32, F64])
def test_a_spoiled_system_gives_way_to_the_masked_step(dtype, monkeypatch):
    expected = minimize(*bounded_fit(0, dtype, history_size=20))
    monkeypatch.setattr(Restriction, "times", lambda self, run, Z, D, count, g, *_: g * torch.nan)
    report = minimize(*bounded_fit(0, dtype, history_size=20))
    assert report.status is expected.status is Status.CONVERGED
    assert report.loss == pytest.approx(expected.loss)


def test_a_full_matrix_is_given_up_when_many_bounds_arrive():
    (A, b), x = quadratic(torch.logspace(-4, 1, 400)), leaf(torch.zeros(400))
    optimizer = GuardedQuasiNewton([x], lower=torch.tensor([-1] + 399 * [-torch.inf]))
    iterate(optimizer, lambda: x @ A @ x / 2 - b @ x, 230)
    assert optimizer._keeper.driver.method.cheap.dense

    optimizer.param_groups[0]["lower"], x.data = -1, x.data.clamp(min=-1)
    for each in (optimizer, fresh := GuardedQuasiNewton([x], lower=-1)):
        iterate(each, lambda: x @ A @ x / 2 - b @ x, 3)
    assert optimizer._keeper.driver.method.cheap.dense is None
    assert state_bytes(optimizer) <= 1.1 * state_bytes(fresh)


@pytest.mark.slow
def test_no_more_calls_than_l_bfgs_b_with_its_default_memory():
    names = ("least-squares", "factorisation", "obstacle", "torsion")
    ours, scipys = (
        geometric_mean(bounds.measure(name, 5, solver).calls for name in names)
        for solver in (bounds.QUASI_NEWTON, bounds.SCIPY_SHORT)
    )
    assert ours <= scipys
