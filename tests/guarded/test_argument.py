"""Each fact that the argument of docs/theory.md rests on."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.guarded.test_guard import crawl, give_up
from tests.helpers import F32, F64, cosines, leaf
from tests.paper.test_until_guilty import unzip, weights_and_starts
from torch_guarded_agd import GuardedAGD, Status, minimize
from torch_guarded_agd.core.optim.opening import standalone_run
from torch_guarded_agd.core.ray import Ray
from torch_guarded_agd.geometry.units import Units
from torch_guarded_agd.guarded.audit import Audit
from torch_guarded_agd.guarded.guard import Guard
from torch_guarded_agd.guarded.ledger import Ledger
from torch_guarded_agd.guarded.momentum import Momentum
from torch_guarded_agd.search.wolfe import WolfeSearch


@pytest.fixture
def run():
    x = leaf([2.0])
    with standalone_run([x], lambda: x @ x / 2, None) as run:
        yield run


def books(smallest=2.0, fall=0.0):
    """G²/20α is 0.4."""
    return Ledger(G=2.0, smallest=smallest, L=50.0, alpha=0.5, fall=fall)


@pytest.mark.parametrize(
    ("smallest", "fall", "alpha"),
    [(2.0, 0.39, 8.0), (2.0, 0.41, 0.125), (1.01, 0.0, 8.0), (0.99, 0.0, 0.5)],
    ids=["unpaid", "fell", "nearly halved", "halved"],
)
def test_a_cycle_fails_falls_or_halves(run, smallest, fall, alpha):
    ledger = books(smallest, fall)
    ledger.close_audit(run, run.best, "guilty")
    assert (ledger.alpha, ledger.G, ledger.L, ledger.fall) == (alpha, smallest, 25.0, 0.0)


def test_an_audit_that_meets_a_bound_leaves_alpha_as_it_is():
    x = leaf([2.0])
    optimizer = GuardedAGD([x], lower=1.99)
    with optimizer._open(lambda: x @ x / 2, math.inf) as session:
        audit = Audit.start(session.run, ledger := books(), "regenerate")
        while (result := audit.advance(session.run)) is None:
            pass
        result.grad_norm = ledger.G
        ledger.close_audit(session.run, result, audit.round.agd.verdict)
    assert (audit.round.agd.verdict, ledger.alpha) == ("bound", 0.5)


def test_a_window_lasts_four_times_the_root_of_L_over_alpha():
    ledger = books()
    ledger.enter_step(39, None)
    assert not ledger.is_due
    ledger.enter_step(1, None)
    assert ledger.is_due


def test_L_is_never_below_alpha(run):
    ledger = Ledger(G=2.0, smallest=2.0, L=1.0, alpha=0.5)
    ledger.close_audit(run, run.best, "guilty")
    assert ledger.L == ledger.alpha == 8.0


def test_an_audit_has_the_constants_of_lemma_2(run):
    audit = Audit.start(run, books(), "regenerate").round
    assert (audit.agd.sigma, audit.agd.path.L) == (0.5, 51.0)
    assert (audit.agd.epsilon, audit.eta) == pytest.approx((2.0 / 2 / 10, 4 * 2.0 / 0.5))


@given(weights_and_starts, st.floats(1, 3), st.sampled_from([1.0, 0.01]), st.floats(1e-3, 1))
def test_an_audit_pays_if_alpha_is_large_enough_whatever_its_first_L(pairs, excess, nearness, L):
    a, start = unzip(pairs)
    x = leaf(nearness * start + 1e-3)
    with standalone_run([x], lambda: cosines(a)(x), None) as run:
        ledger = Ledger.start(run)
        ledger.alpha = excess * 2 * math.sqrt(ledger.G)  # L₂ ≤ 1
        ledger.L = max(L, ledger.alpha)
        audit = Audit.start(run, ledger, "regenerate")
        while (result := audit.advance(run)) is None:
            pass
        ledger.enter_fall(run)
    assert ledger.is_paid or result.grad_norm <= ledger.G / 2
    assert max(ledger.L, 2.0) >= audit.round.L1


@pytest.mark.parametrize("cheap_step", [crawl, give_up])
@pytest.mark.parametrize("start", [[0.3, -0.01, 1.2], [3.0, 1e-3, 2.0]])
def test_every_failed_audit_had_too_small_an_alpha(cheap_step, start, monkeypatch):
    close, audits = Ledger.close_audit, []

    def spy(ledger, *args):
        alpha, G = ledger.alpha, ledger.G
        close(ledger, *args)
        audits.append(alpha)
        assert ledger.alpha <= alpha or alpha < 2 * math.sqrt(G)
        assert ledger.alpha <= ledger.L

    monkeypatch.setattr(Momentum, "step", cheap_step)
    monkeypatch.setattr(Ledger, "close_audit", spy)
    x, f = leaf(start), cosines(torch.tensor([1.0, 0.1, 0.01]))
    optimizer = GuardedAGD([x], tol=1e-6, precondition=False)
    assert minimize(optimizer, lambda: f(x), max_evals=10**5).status is Status.CONVERGED
    assert audits


@pytest.mark.parametrize(("ahead", "share"), [(False, 0.05), (True, 0.9)])
def test_an_audit_gets_its_share_of_the_calls(ahead, share, monkeypatch):
    monkeypatch.setattr(Momentum, "step", crawl)
    monkeypatch.setattr(Audit, "is_ahead", lambda self, run: ahead)
    x, scales = leaf([1.0, 1.0]), torch.tensor([1.0, 1e-9], dtype=F64)
    with standalone_run([x], lambda: (scales * x * x).sum() / 2, None) as run:
        ledger = Ledger(G=1e-30, smallest=1e-30, L=1.0, alpha=1e-9, calls=10**6, fall=-math.inf)
        guard = Guard(Momentum(1.0, run.best, run.best.x, 1.0), ledger, "regenerate")
        while run.tally.calls < 1000:
            guard.iterate(run)
    assert run.report().audit_evaluations / run.tally.calls == pytest.approx(share, abs=0.01)


def test_rays_and_line_searches_make_boundedly_many_calls():
    x = leaf([1.0])
    with standalone_run([x], lambda: -x.sum(), None) as run:
        Ray(run.best, run.best.x, 1.0, 3.0, limit=8).follow(run)
        assert run.tally.calls == 1 + 8
        WolfeSearch(run.best, run.best.x, 1.0, 0.9).search(run)
        assert run.tally.calls == 1 + 8 + 25


@pytest.mark.parametrize("dtype", [F32, F64])
def test_the_units_keep_a_bounded_condition_number(dtype):
    units = Units.start(torch.ones(2, dtype=dtype), 1.0)
    for _ in range(2000):
        steps, changes = torch.tensor([[1.0, 1e-30], [1e-30, 1.0]], dtype=dtype)
        units.learn(steps, changes, 1.0, 0.0)
    assert 1e10 < units.p[0].item() / units.p[1].item() <= 1.01 * torch.finfo(dtype).eps ** -6
