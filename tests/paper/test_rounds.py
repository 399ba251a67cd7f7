"""Algorithms 2 to 5: the lemmas, and the two variants against their transcriptions."""

import math
import statistics
from types import SimpleNamespace

import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st

from tests.helpers import F64, cosines, gradient, leaf, path, ridge, state_entries
from tests.paper import transcription
from tests.paper.test_until_guilty import unzip, weights_and_starts
from torch_guarded_agd import GuardedAGD, Status, minimize, problems
from torch_guarded_agd.core.optim.opening import standalone_run
from torch_guarded_agd.paper.best_iterate import line_points
from torch_guarded_agd.paper.exploit import exploit_nc_pair, exploit_nc_pair_3
from torch_guarded_agd.paper.proximal import Proximal
from torch_guarded_agd.paper.round import Round

A = torch.tensor([1.0, 0.6], dtype=F64)  # So L1 = L2 = L3 = 1.
near_the_top = st.tuples(st.floats(-1.4, 1.4), st.floats(-1.4, 1.4))


def witness_and_candidates(exploit, v, angle, distance, alpha, eta):
    f, v = cosines(A), torch.tensor(v, dtype=F64)
    u = v + distance * torch.tensor([math.cos(angle), math.sin(angle)], dtype=F64)
    assume(f(u) < f(v) + gradient(f, v) @ (u - v) - alpha / 2 * distance**2)  # (10)
    x = leaf(v)
    with standalone_run([x], lambda: f(x), None) as run:
        return f(u), f(v), min(f(z) for z in exploit(run.space, u, v, eta))


@given(near_the_top, st.floats(0, 6.3), st.floats(0.05, 0.9), st.floats(0.1, 1), st.floats(0.1, 1))
def test_lemma_1(v, angle, alpha, closeness, length):
    eta = length * alpha
    f_u, _, f_z = witness_and_candidates(
        exploit_nc_pair, v, angle, closeness * alpha / 2, alpha, eta
    )
    assert f_z <= f_u - alpha * eta**2 / 12  # (11)


@given(near_the_top, st.floats(0, 6.3), st.floats(0.05, 0.9), st.floats(0.1, 1), st.floats(0.1, 1))
def test_lemma_5(v, angle, alpha, closeness, length):
    eta = length * math.sqrt(2 * alpha)
    f_u, f_v, f_z = witness_and_candidates(
        exploit_nc_pair_3, v, angle, closeness * eta / 2, alpha, eta
    )
    assert f_z <= max(f_v - alpha / 4 * eta**2, f_u - alpha / 12 * eta**2)  # (16)


def test_algorithm_2_steps_both_ways_from_u():
    u, v = leaf([3.0, 4.0]), torch.zeros(2, dtype=F64)
    with standalone_run([u], lambda: u @ u, None) as run:
        steps = exploit_nc_pair(run.space, u.detach(), v, 10.0)
    assert torch.allclose(torch.stack(steps), torch.stack([3 * u, -u]))


@pytest.mark.parametrize(("L1", "verdict"), [(0.99, "rough"), (1.01, "")])
def test_a_round_notices_any_L1_that_is_too_small(L1, verdict):
    x = leaf([1.0])
    with standalone_run([x], lambda: x @ x / 2, None) as run:
        agd = Round.start(Proximal(run.best, 0.1), L1, 1e-9, 1.0, "store", 1).agd
        agd.step(run)
    assert agd.verdict == verdict


def test_algorithm_4_puts_u_at_the_geometric_mean():
    """Lemma 5 has room to spare, so it does not pin η′ down."""
    u, v, eta = leaf([3.0, 4.0]), torch.zeros(2, dtype=F64), 4.0
    with standalone_run([u], lambda: u @ u, None) as run:
        u_plus, v_minus = exploit_nc_pair_3(run.space, u.detach(), v, eta)
    assert torch.allclose(u_plus, 6 / 5 * u)  # ‖u₊ − v‖ = √(η(η + ‖u − v‖)) = 6
    assert torch.allclose(v_minus, -4 / 5 * u)


def test_algorithm_5_adds_the_midpoint_and_a_point_behind():
    trajectory = SimpleNamespace(y=torch.tensor([5.0]), y_before=torch.tensor([1.0]))
    assert torch.cat(line_points(trajectory)).tolist() == [3.0, 3 * 1 - 2 * 5]


@pytest.mark.parametrize(("curvature", "is_witness"), [(-0.9, False), (-1.1, True)])
def test_a_round_takes_only_curvature_below_minus_alpha_for_a_witness(curvature, is_witness):
    x = leaf([1.0])
    with standalone_run([x], lambda: curvature * x @ x / 2, None) as run:
        agd = Round.start(Proximal(run.best, 1.0), 2.0, 1e-6, 1.0, "store", 1).agd
        agd.step(run)
    assert bool(agd.pairs) == is_witness


@pytest.mark.parametrize(
    ("constant", "alpha", "eta"),
    [({"L2": 4.0}, 0.4, 0.1), ({"L3": 8.0}, 4 * 0.01 ** (2 / 3), 0.01 ** (1 / 3))],
)
def test_the_constants_are_those_of_theorems_1_and_2(constant, alpha, eta):
    x = leaf([1.0])
    optimizer = GuardedAGD.theory([x], L1=10, tol=0.01, max_iter=1, **constant)
    optimizer.step(lambda: x.cos().sum())
    assert optimizer._keeper.driver.method.constants(0.01)[:2] == pytest.approx((alpha, eta))


def test_the_third_order_escape_is_step_41c():
    x = leaf([0.0])
    optimizer = GuardedAGD.theory([x], L1=1, L3=1, tol=1e-6, second_order=True)
    report = minimize(
        optimizer,
        lambda: (-1.25e-4 * x**2 + 0.1 * x**3 + x**4 / 24 - 1e-9 * x).sum(),
        callback=lambda report: "curvature_step" in report.events,
    )
    assert x.item() == pytest.approx(-0.02)  # η = √(2α/L₃), against the gradient's sign.
    assert report.loss < -8e-7


def test_line_10_accepts_a_point_within_tol_that_is_not_the_lowest():
    x = leaf([2.0])
    with standalone_run([x], lambda: x.cos().sum(), None) as run:
        run.tol = 1e-3
        hump, slope = (run.oracle.evaluate(x.detach() * 0 + t) for t in (math.pi + 1e-4, 3.0))
        run.best, slope.f = slope, hump.f - 1
        finished = Round.start(Proximal(slope, 1.0), 1.0, 1e-3, 1.0, "store", 1)
        finished.agd.verdict, finished.agd.best.point = "outside", hump
        assert finished.advance(run) is hump is run.best


def rounds_of(optimizer, closure, most=math.inf):
    """p₁, p₂, ...; they are the method's own, since the parameters hold the best point."""
    points = []

    def collect(report):
        if "restart" in report.events:
            points.append(optimizer._keeper.driver.method.p.x)
        return len(points) >= most

    return points, minimize(optimizer, closure, max_evals=10**5, callback=collect)


@pytest.mark.parametrize("order", ["L2", "L3"])
@given(weights_and_starts, st.sampled_from([1e-2, 1e-3, 1e-4]), st.sampled_from([1.0, 0.01]))
def test_theory_rounds_are_the_papers_and_pay_as_lemmas_2_and_7_say(order, pairs, tol, nearness):
    a, p = unzip(pairs)
    f, p = cosines(a), nearness * p
    x = leaf(p)
    points, report = rounds_of(GuardedAGD.theory([x], L1=1, tol=tol, **{order: 1}), lambda: f(x))
    assert report.status is Status.CONVERGED
    assert gradient(f, x).norm() <= tol

    alpha = 2 * math.sqrt(tol) if order == "L2" else 2 * tol ** (2 / 3)
    eta = alpha if order == "L2" else math.sqrt(2 * alpha)
    due = min(tol**2 / (5 * alpha), alpha**3 / 64 if order == "L2" else alpha**2 / 32)
    for ours in points:
        expected = transcription.guarded_round(f, p, 1, tol, alpha, eta, order == "L3")
        assert torch.allclose(ours, expected, rtol=0, atol=1e-9)
        assert gradient(f, ours).norm() <= tol or f(ours) <= f(p) - due  # (12) and (17)
        p = ours


def as_function(problem):
    """A problem of one parameter as a differentiable function of it."""

    class Loss(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            problem.params[0].data.copy_(x)
            with torch.enable_grad():
                loss = problem.closure()
            ctx.gradient = problem.params[0].grad
            return loss.detach()

        @staticmethod
        def backward(ctx, output):
            return output * ctx.gradient

    return Loss.apply


@pytest.mark.parametrize("exploit", [True, False])
@pytest.mark.parametrize("seed", [0, 1])
def test_the_published_variant_matches_its_transcription(seed, exploit):
    problem, f = problems.biweight(seed), as_function(problems.biweight(seed))
    optimizer = GuardedAGD.paper(problem.params, exploit=exploit, lr=8.0)  # Makes item 1 act.
    points, report = rounds_of(optimizer, problem.closure, most=8)
    p, L1 = torch.zeros(30, dtype=F64), 1 / 8
    for ours in points:
        expected, L1 = transcription.practical_round(f, p, L1, 0.01, exploit)
        assert torch.allclose(ours, expected, rtol=0, atol=1e-8)
        p = ours
    assert optimizer.param_groups[0]["lr"] == 1 / L1 < 8
    assert report.witnesses_found > 0
    assert (report.witnesses_exploited > 0) == exploit


def by_hand(problem):
    """The closure of `biweight` without autograd, which halves the time of a run."""
    (x,), (A, b) = problem.params, problem.data
    back = 2 / len(b) * A.T

    def closure():
        residual = torch.addmv(b, A, x.detach(), beta=-1)
        damped = residual / (spread := residual.square().add_(1))
        x.grad = back @ (damped / spread)
        return residual.dot(damped) / len(b)

    return closure


@pytest.mark.slow
def test_the_published_variant_takes_the_papers_steps():
    def median_steps(seeds, exploit):
        steps = []
        for problem in map(problems.biweight, range(seeds)):
            optimizer = GuardedAGD.paper(problem.params, exploit=exploit, tol=1e-4, memory="store")
            steps.append(minimize(optimizer, by_hand(problem), max_evals=10**5).iterations)
        return statistics.median(steps)

    steps = median_steps(15, exploit=True)
    assert steps == pytest.approx(545, rel=0.2)
    assert median_steps(7, exploit=False) > 2.5 * steps


VARIANTS = {
    "paper": GuardedAGD.paper,
    "theory-L2": lambda params, **o: GuardedAGD.theory(params, L1=1, L2=1, tol=1e-5, **o),
    "theory-L3": lambda params, **o: GuardedAGD.theory(params, L1=1, L3=300, tol=1e-5, **o),
}


@pytest.mark.slow
@pytest.mark.parametrize("variant", VARIANTS)
def test_regeneration_is_storing_in_sixteen_vectors_and_at_most_twice_the_calls(variant):
    def run(memory):
        problem, iterates, sizes = problems.biweight(3) if variant == "paper" else ridge(), [], []
        optimizer = VARIANTS[variant](problem.params, memory=memory)

        def closure():  # Looks at every call, so in the middle of replays too.
            if optimizer.report.evaluations % 3 == 1:
                sizes.append(state_entries(optimizer))
            return problem.closure()

        def record(report):
            iterates.append(problem.params[0].detach().clone())
            return len(iterates) == 300

        report = minimize(optimizer, closure, callback=record)
        return torch.stack(iterates), max(sizes) / 30, report

    stored, stored_vectors, stored_report = run("store")
    regenerated, vectors, report = run("regenerate")
    assert torch.equal(stored, regenerated)
    assert report.witnesses_found == stored_report.witnesses_found > 0
    assert stored_report.evaluations < report.evaluations <= 2 * stored_report.evaluations
    assert vectors <= 16 < stored_vectors


def test_a_replay_that_fails_falls_back_on_the_best_iterate():
    problem, seen = ridge(), set()

    def closure():
        key = tuple(problem.params[0].tolist())
        repeated = key in seen
        seen.add(key)
        return problem.loss() * (math.nan if repeated else 1)

    optimizer = GuardedAGD.theory(problem.params, L1=1, L2=1, tol=1e-5)
    assert minimize(optimizer, closure, max_evals=10**5).status is Status.CONVERGED
    assert optimizer._keeper.driver.run.tally.failed_call > 0


def test_theory_needs_a_constant_and_mends_a_wrong_L1():
    x = leaf([2.0])
    with pytest.raises(ValueError, match=r"L2.*L3"):
        GuardedAGD.theory([x], L1=1, tol=1e-3)
    optimizer = GuardedAGD.theory([x], L1=0.01, L2=1, tol=1e-6)
    assert path(optimizer, lambda x: x.cos().sum(), x, 10**4)[-1].cos().item() == pytest.approx(-1)
    assert optimizer.param_groups[0]["lr"] < 100
