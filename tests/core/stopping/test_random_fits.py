"""CONVERGED is said exactly when the known answer has been reached, in any units."""

from itertools import product

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import F32, F64, leaf
from tests.registry import GUARDED, over
from torch_guarded_agd import GuardedAGD, GuardedQuasiNewton, Status, minimize

LINKS = {
    "linear": (lambda z: z, torch.ones_like),
    "exponential": (lambda z: (z / 2).exp(), lambda z: (z / 2).exp() / 2),
    "wavy": (lambda z: z + z.sin() / 2, lambda z: 1 + z.cos() / 2),
}


def random_fit(seed, d, link, noise):
    """Least squares whose residuals are orthogonal to the Jacobian at a known answer."""
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=F64)

    A, answer = (normal(10 * d + 10, d) + 0.5) / d**0.5, normal(d)
    curve, slope = LINKS[link]
    basis, errors = torch.linalg.qr(slope(A @ answer)[:, None] * A).Q, noise * normal(len(A))
    y = curve(A @ answer) + errors - basis @ (basis.T @ errors)
    units = 10 ** (12 * torch.rand(d, generator=generator, dtype=F64) - 6)
    starts = {"zero": 0 * answer, "cold": answer * (normal(d) / 2).exp(), "answer": answer}
    return A, y, answer, units, starts | {"warm": answer + 1e-4 * normal(d)}


@over(GUARDED)
@settings(max_examples=60)
@given(
    seed=st.integers(0, 10**6),
    d=st.sampled_from([1, 2, 3, 5, 8, 20]),
    link=st.sampled_from(list(LINKS)),
    noise=st.sampled_from([0.0, 1e-3, 0.1]),
    start=st.sampled_from(["zero", "cold", "warm", "answer"]),
    dtype=st.sampled_from([F32, F64]),
)
def test_converged_means_the_answer(make, seed, d, link, noise, start, dtype):
    A, y, answer, units, starts = random_fit(seed, d, link, noise)
    p, columns, y = leaf(starts[start] * units, dtype), (A / units).to(dtype), y.to(dtype)
    report = minimize(make([p]), lambda: (LINKS[link][0](columns @ p) - y).square().sum())
    assert report.status is Status.CONVERGED
    assert (p / units - answer).abs().max() < (1e-3 if dtype == F32 else 1e-7)


@over(GUARDED)
@pytest.mark.slow
def test_hardly_any_fit_that_starts_at_its_answer_takes_long(make):
    """The last bits make about one in 200 take longer, so no single case can be held to this."""

    def calls(seed, d, link, noise, dtype):
        A, y, answer, units, _ = random_fit(seed, d, link, noise)
        p, columns, y = leaf(answer * units, dtype), (A / units).to(dtype), y.to(dtype)
        report = minimize(make([p]), lambda: (LINKS[link][0](columns @ p) - y).square().sum())
        return report.evaluations

    cases = product([1, 2, 3, 5, 8] + [20] * 9, LINKS, [0.0, 1e-3, 0.1], [F32, F64])
    counts = sorted(calls(seed, *case) for seed, case in enumerate(cases))
    assert counts[len(counts) * 97 // 100] <= (60 if make.name == "GuardedAGD" else 20)


@over(GUARDED)
@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("d", [5, 20])
def test_a_fit_that_starts_at_its_answer_mostly_ends_at_once(make, dtype, d):
    """The last bits decide whether a single one's check finds a way down."""

    def calls(seed):
        A, y, answer, units, _ = random_fit(seed, d, "wavy", 0.1)
        p, columns, y = leaf(answer * units, dtype), (A / units).to(dtype), y.to(dtype)
        report = minimize(make([p]), lambda: (LINKS["wavy"][0](columns @ p) - y).square().sum())
        return report.evaluations

    assert sorted(map(calls, range(15)))[7] <= (40 if make.name == "GuardedAGD" else 20)


@pytest.mark.slow
def test_a_value_that_rounding_has_made_low_does_not_hold_a_float32_fit():
    """About one in twelve of these comes to such a value shortly before its answer."""

    def status(seed):
        A, y, _, units, starts = random_fit(seed, 20, "linear", 1e-3)
        p, columns, y = leaf(starts["warm"] * units, F32), (A / units).float(), y.float()
        return minimize(GuardedQuasiNewton([p]), lambda: (columns @ p - y).square().sum()).status

    assert [*map(status, range(100))].count(Status.CONVERGED) >= 99


def test_a_check_that_has_moved_the_run_judges_the_new_point():
    """Judged by the point before Newton's step, a quarter of these end as PRECISION_LIMIT."""
    for seed in range(15):
        A, y, _, units, starts = random_fit(seed, 20, "wavy", 1e-3)
        p, columns, y = leaf(starts["warm"] * units, F32), (A / units).float(), y.float()

        def loss(p=p, columns=columns, y=y):
            return (LINKS["wavy"][0](columns @ p) - y).square().sum()

        assert minimize(GuardedAGD([p]), loss).status is Status.CONVERGED
