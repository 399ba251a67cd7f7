"""The audits and the witnesses of the guarded optimizers."""

import math
from itertools import pairwise

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import F32, F64, iterate, leaf, quadratic, state_entries
from tests.registry import GUARDED, over
from torch_guarded_agd import GuardedAGD, GuardedQuasiNewton, Status, minimize, problems
from torch_guarded_agd.core.evaluation.oracle import Stuck
from torch_guarded_agd.core.stopping.monitor import Monitor, Ruling
from torch_guarded_agd.guarded import momentum
from torch_guarded_agd.guarded.guard import Guard
from torch_guarded_agd.guarded.momentum import Momentum
from torch_guarded_agd.quasi_newton.dense import Dense
from torch_guarded_agd.quasi_newton.pairs import Pairs
from torch_guarded_agd.quasi_newton.steps import QuasiNewton


def give_up(self, run):
    raise Stuck


def crawl(self, run):
    """Descends, and so is never stuck, but a million times too slowly."""
    step = run.oracle.probe(run.best.x - 1e-6 * run.best.g, run.best)
    run.offer(step)
    return step


def solve(make, problem, **options):
    optimizer = make(problem.params, tol=problem.tol, **options)
    return minimize(optimizer, problem.closure, max_evals=10**5)


def nearly_sideways(gradient):
    sideways = gradient.roll(1) * (gradient != 0)
    sideways -= gradient * (sideways @ gradient) / (gradient @ gradient)
    return sideways - 1e-4 * gradient


def always(direction_of):
    def direction(self, run, point):
        d = direction_of(point.g)
        return d, float(d @ point.g)

    return [(Pairs, "direction", direction), (Dense, "direction", direction)]


USELESS = {
    "uphill": always(torch.clone),
    "sideways": always(nearly_sideways),
    "crawling": [(QuasiNewton, "step", crawl)],
}


@pytest.mark.slow
@pytest.mark.parametrize("useless", USELESS)
@pytest.mark.parametrize("problem", [problems.biweight, problems.phase])
def test_the_guard_converges_with_useless_quasi_newton_steps(problem, useless, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(QuasiNewton, "step", give_up)
        audits_alone = solve(GuardedQuasiNewton, problem(1))
    assert audits_alone.status is Status.CONVERGED

    for replacement in USELESS[useless]:
        monkeypatch.setattr(*replacement)
    report = solve(GuardedQuasiNewton, problem(1))
    assert report.status is Status.CONVERGED
    assert report.audits > 0
    assert report.evaluations <= 4 * audits_alone.evaluations


@pytest.mark.slow
def test_audits_replay_exactly_and_fit_sixteen_vectors(monkeypatch):
    monkeypatch.setattr(Momentum, "step", give_up)

    def run(memory):
        problem, sizes = problems.biweight(2), []
        optimizer = GuardedAGD(problem.params, memory=memory, precondition=False)

        def closure():
            sizes.append(state_entries(optimizer))
            return problem.loss()

        report = minimize(optimizer, closure, callback=lambda report: "witness" in report.events)
        assert {"audit", "witness"} <= set(report.events)
        return problem.params[0], max(sizes) / 30, report.evaluations

    stored, stored_vectors, stored_calls = run("store")
    regenerated, vectors, calls = run("regenerate")
    assert torch.equal(stored, regenerated)
    assert stored_calls <= calls <= 2 * stored_calls
    assert vectors <= 16 < stored_vectors


def gradient_descent(self, run):
    """For losses whose gradient has a Lipschitz constant of at most 1."""
    step = run.oracle.probe(run.best.x - run.best.g, run.best)
    run.descend(step)
    return step


def stiff_quadratic(kappa):
    A, start = quadratic(torch.logspace(-math.log10(kappa), 0, 20, dtype=F64))
    return leaf(start), lambda x: x @ A @ x / 2


def winding_valley(kappa):
    return leaf([3.0, 0.0]), lambda x: (x[1] - x[0].sin()) ** 2 / 6 + x[0] ** 2 / (2 * kappa)


@pytest.mark.slow
@pytest.mark.parametrize("family", [stiff_quadratic, winding_valley])
def test_the_guard_accelerates_gradient_descent(family, monkeypatch):
    def calls(kappa, budget):
        x, f = family(kappa)
        optimizer = GuardedAGD([x], tol=1e-3 / kappa, precondition=False)
        report = minimize(optimizer, lambda: f(x), max_evals=budget)
        return report.evaluations if report.status is Status.CONVERGED else math.inf

    monkeypatch.setattr(Momentum, "step", gradient_descent)
    guarded = {kappa: calls(kappa, 10**4) for kappa in (200, 3200)}
    assert all(count < 150 * math.sqrt(kappa) for kappa, count in guarded.items())
    monkeypatch.setattr(Guard, "_order_audit", lambda self, run: None)
    assert calls(3200, 2 * guarded[3200]) == math.inf


def test_a_winding_valley_is_not_lost_to_audits():
    x = leaf([30.0, 0.0])
    report = minimize(
        GuardedQuasiNewton([x], tol=1e-6), lambda: 100 * (x[1] - x[0].sin()) ** 2 + 1e-3 * x[0] ** 2
    )
    assert report.status is Status.CONVERGED
    assert report.evaluations < 1000
    assert report.audit_evaluations <= report.evaluations / 10


def test_a_ray_stops_at_tol():
    x = leaf([0.1])
    report = minimize(GuardedAGD([x], tol=1e-6), lambda: 1 / (1 + x @ x))
    assert report.status is Status.CONVERGED
    assert report.evaluations < 30
    assert x.item() < 1000  # The gradient meets tol at 126.


def test_audits_step_in_the_learned_units(monkeypatch):
    def calls(precondition):
        units = torch.tensor([1e-3, 1.0, 1e3], dtype=F64)
        x = leaf(3 * units)
        optimizer = GuardedAGD([x], precondition=precondition)
        report = minimize(
            optimizer,
            lambda: (x / units - 1).square().sum(),
            max_evals=2000,
            callback=lambda report: report.loss < 1e-8,
        )
        return report.evaluations if report.loss < 1e-8 else math.inf

    monkeypatch.setattr(Momentum, "step", give_up)
    monkeypatch.setattr(Monitor, "review", lambda *_: Ruling())  # Its checks would solve this.
    assert calls(precondition=True) < 200
    assert calls(precondition=False) == math.inf


@over(GUARDED)
def test_healthy_steps_on_a_hard_quadratic_are_not_audited(make):
    x, scales = leaf(torch.randn(500)), torch.logspace(0, 4, 500, dtype=F64)
    report = minimize(make([x], tol=1e-3), lambda: (scales * x * x).sum())
    assert report.status is Status.CONVERGED
    assert report.audits == 0


def test_a_cheap_step_is_one_call_and_its_witnesses_are_true(monkeypatch):
    weighed, weigh, reports = [], momentum.evidence, []

    def spy(rounding, step, bound):
        weighed[:] = [step.start, step.end, bound]
        return weigh(rounding, step, bound)

    def check(report):
        reports.append(report)
        if "witness" in report.events and "audit" not in report.events:
            v, u, bound = weighed
            d = u.x - v.x
            assert u.f < v.f + v.g @ d + bound / 2 * d @ d < v.f + v.g @ d  # (10)

    monkeypatch.setattr(momentum, "evidence", spy)
    problem = problems.biweight(0)
    report = minimize(GuardedAGD(problem.params, tol=1e-4), problem.closure, callback=check)
    assert report.witnesses_found >= report.witnesses_exploited > 0
    plain = [
        now.evaluations - before.evaluations
        for before, now in pairwise(reports)
        if "witness" not in before.events and "audit" not in now.events
    ]
    assert plain.count(1) >= len(plain) - 3  # The monitor takes the odd look.


def to_tf32(tensor):
    """Rounds to TF32's ten bits on the way in, as its matrix products do."""
    rounded = ((tensor.detach().view(torch.int32) + 0x1000) & ~0x1FFF).view(F32)
    return tensor + (rounded - tensor.detach())


def jittered(tensor):
    """A few units of fresh rounding on every call, as from atomic additions."""
    return tensor * (1 + 3e-7 * torch.randn_like(tensor))


@pytest.mark.slow
@pytest.mark.parametrize(
    "make", [GuardedAGD, GuardedQuasiNewton, pytest.param(GuardedAGD.paper, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize(
    "kernel", [lambda t: t, to_tf32, jittered], ids=["exact", "tf32", "atomics"]
)
@given(seed=st.integers(0, 999), kind=st.sampled_from(["quadratic", "logistic"]))
def test_rounding_never_convicts_a_convex_loss_nor_warns(make, kernel, seed, kind):
    A, b = quadratic(torch.logspace(-0.5, 0.5, 12), seed, F32)
    x = leaf(torch.zeros(12), F32)

    def closure():
        residual = kernel(A @ kernel(x)) - b
        if kind == "quadratic":
            return residual.square().sum() / 2
        return torch.nn.functional.softplus(residual).sum() + x @ x / 2

    torch.manual_seed(seed)
    optimizer = make([x])
    for _ in range(200):
        optimizer.step(closure)
        if optimizer.done:
            break
    assert optimizer.report.status in (Status.CONVERGED, Status.PRECISION_LIMIT)
    assert optimizer.report.witnesses_found == 0
    assert optimizer.report.grad_norm < (0.1 if kernel is to_tf32 else 1e-4)


def test_an_overlong_step_is_not_repeated_on_a_loss_that_flattens_out():
    problem = problems.biweight(0)
    first = iterate(optimizer := GuardedAGD(problem.params), problem.closure, 1).loss
    assert iterate(optimizer, problem.closure, 10).loss < 0.95 * first
