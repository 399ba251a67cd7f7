"""Algorithm 1 and Corollary 1."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import F32, F64, Counted, cosines, gradient, leaf, quadratic
from tests.paper import transcription
from torch_guarded_agd.guarded import agd_until_guilty

floats = st.floats(-6, 6).map(lambda value: round(value, 3))
weights_and_starts = st.lists(st.tuples(st.floats(0.05, 1), floats), min_size=1, max_size=5)


def unzip(pairs):
    return torch.tensor(pairs, dtype=F64).T.contiguous()


@given(weights_and_starts, st.floats(0.01, 0.9), st.sampled_from([1e-3, 1e-5]), st.booleans())
def test_corollary_1(pairs, sigma, tol, near_the_top):
    a, y0 = unzip(pairs)
    y0[0] *= 0.01 if near_the_top else 1
    f, x = cosines(a), leaf(y0)
    verdict = agd_until_guilty([x], lambda: f(x), L=1, sigma=sigma, tol=tol)
    _, ys, u, v, psis, _ = transcription.agd_until_guilty(f, y0, tol, 1, sigma)
    assert verdict.steps == len(ys) - 1
    assert torch.equal(x, y0)

    if verdict.steps > 1:  # (7)
        log = math.log(2 * psis[verdict.steps - 2] / tol**2)
        assert verdict.steps <= 1 + max(0, math.sqrt(1 / sigma) * log)
    if u is None:
        assert verdict.converged
        assert gradient(f, verdict.y[0]).norm() <= tol
        return
    (our_u,), (our_v,) = verdict.witness
    d = our_u - our_v
    assert f(our_u) < f(our_v) + gradient(f, our_v) @ d + sigma / 2 * d @ d  # (8)
    assert max(f(y) for y in [*ys[1:-1], our_u]) <= f(y0)  # (9)
    assert torch.allclose(our_u, u)
    assert torch.allclose(our_v, v)


CASES = {
    "stalled": (cosines(torch.tensor([1.0])), [0.01], 0.1),
    "uphill": (lambda x: (0.1 * (3 * x).cos() + 0.02 * x * x).sum(), [7.8], 1e-4),
}


@pytest.mark.parametrize("branch", CASES)
def test_each_branch_of_the_certificate_yields_a_witness(branch):
    f, start, sigma = CASES[branch]
    x = leaf(start)
    *_, u, v, _, taken = transcription.agd_until_guilty(f, x.detach(), 1e-9, 1, sigma)
    assert taken == branch
    witness = agd_until_guilty([x], lambda: f(x), L=1, sigma=sigma, tol=1e-9).witness
    assert torch.allclose(torch.cat([*witness[0], *witness[1]]), torch.cat([u, v]))


@pytest.mark.slow
@given(st.integers(0, 999), st.sampled_from([F32, F64]), st.floats(0.02, 0.5), floats)
def test_a_strongly_convex_function_is_never_guilty(seed, dtype, sigma, offset):
    A, b = quadratic(torch.linspace(sigma, 1, 8, dtype=F64), seed, dtype)
    x = leaf(torch.zeros(8), dtype)
    verdict = agd_until_guilty(
        [x], lambda: x @ A @ x / 2 - b @ x + offset, L=2, sigma=sigma, tol=1e-30
    )
    assert verdict.witness is None


def test_too_large_a_sigma_is_disproved_on_a_convex_function():
    x = leaf([1.0, 1.0])
    scales = torch.tensor([1.0, 1e-3])
    verdict = agd_until_guilty([x], lambda: (scales * x * x).sum() / 2, L=1, sigma=0.2, tol=1e-9)
    d = verdict.witness[0][0] - verdict.witness[1][0]
    assert (scales * d * d).sum() < 0.2 * d @ d


def test_the_replay_finds_the_stored_witness_in_at_most_twice_the_calls():
    def run(memory):
        x = leaf([3.0, 1e-3])
        closure = Counted(lambda: cosines(torch.tensor([1.0, 0.01]))(x))
        verdict = agd_until_guilty([x], closure, L=1, sigma=1e-2, tol=1e-9, memory=memory)
        assert verdict.evaluations == closure.calls
        return verdict

    stored, regenerated = run("store"), run("regenerate")
    assert torch.equal(stored.witness[0][0], regenerated.witness[0][0])
    assert torch.equal(stored.witness[1][0], regenerated.witness[1][0])
    assert stored.evaluations < regenerated.evaluations <= 2 * stored.evaluations


@given(weights_and_starts, st.floats(0.01, 0.9), st.integers(2, 9))
def test_certifying_every_tau_steps_saves_calls_and_delays_the_verdict_by_a_few(pairs, sigma, tau):
    a, y0 = unzip(pairs)
    f, x = cosines(a), leaf(y0)
    verdict = agd_until_guilty(
        [x], lambda: f(x), L=1, sigma=sigma, tol=1e-5, memory="store", certify_every=tau
    )
    assert verdict.steps <= tau + math.sqrt(1 / sigma) * math.log(2 * (f(y0) + 1e3) / 1e-10)  # (7)
    assert verdict.evaluations <= 1 + (2 + 1 / tau) * verdict.steps + 3  # Noise may be measured.
    if verdict.converged:
        assert gradient(f, verdict.y[0]).norm() <= 1e-5
    else:
        (u,), (v,) = verdict.witness
        assert f(u) < f(v) + gradient(f, v) @ (u - v) + sigma / 2 * (u - v) @ (u - v)  # (8)


def test_wrong_constants_are_named():
    x = leaf([1.0])
    with pytest.raises(ValueError, match="not L-smooth with L=1"):
        agd_until_guilty([x], lambda: 5 * x @ x, L=1, sigma=0.1, tol=1e-6)
    with pytest.raises(ValueError, match="sigma=2"):
        agd_until_guilty([x], lambda: x @ x, L=1, sigma=2, tol=1e-6)
    assert x.item() == 1
