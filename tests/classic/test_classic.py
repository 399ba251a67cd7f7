"""Each classic method against the rate or inequality that its source states."""

import math
from itertools import pairwise

import pytest
import torch

from tests.helpers import (
    F64,
    cosines,
    evaluated,
    gradient,
    is_subsequence,
    iterate,
    leaf,
    path,
    quadratic,
    rosenbrock,
)
from torch_guarded_agd import Status, classic, minimize

L, MU = 10.0, 0.1
H, START = quadratic(torch.logspace(-1, 1, 12, dtype=F64))
WEIGHTS = torch.tensor([1.0, 0.7, 0.4], dtype=F64)
waves = cosines(WEIGHTS)  # L1 = L2 = 1, and its infimum is 0.
NEAR_TOP = [0.3, -0.01, 1.2]


def convex(x):
    return x @ H @ x / 2


def run(make, f, start, iterations, **options):
    x = leaf(start)
    return path(make([x], **options), f, x, iterations)


def calls(make, f, start, count, **options):
    x = leaf(start)
    return evaluated(make([x], **options), f, x, max_evals=count)


def lowest_eigenvalue(f, x):
    return torch.linalg.eigvalsh(torch.autograd.functional.hessian(f, x.detach()))[0]


def test_fixed_steps_have_the_rates_of_theorems_1_1_11_and_1_1_14():
    for t, x in enumerate(run(classic.GradientDescent, convex, START, 200, step="fixed", lr=1 / L)):
        assert convex(x) <= 2 * L * START @ START / (t + 4)
        assert x.norm() <= (1 - MU / L) ** t * START.norm()


def test_scheduled_steps_shrink_as_one_over_t():
    points = run(classic.GradientDescent, convex, START, 20, step="scheduled", lr=0.1)
    for t, (x, after) in enumerate(pairwise(points)):
        assert torch.allclose(after, x - 0.1 / (t + 1) * H @ x)


def test_semi_adaptive_steps_only_shrink_and_always_descend_enough():
    points, estimate = (
        run(classic.GradientDescent, convex, START, 30, step="semi-adaptive", lr=1),
        1,
    )
    for x, after in pairwise(points):
        g = H @ x
        while convex(x - g / estimate) > convex(x) - g @ g / (2 * estimate):
            estimate *= 2
        assert torch.allclose(after, x - g / estimate)
    assert 1 < estimate <= 2 * L


def test_backtracking_takes_the_longest_step_that_meets_armijos_condition():
    for x, after in pairwise(run(classic.GradientDescent, convex, START, 30, lr=4, c=0.3, tau=0.7)):
        g, t = H @ x, 4.0
        while convex(x - t * g) > convex(x) - 0.3 * t * g @ g:
            t *= 0.7
        assert torch.allclose(after, x - t * g)


def test_a_step_that_only_just_fails_armijos_condition_is_shortened():
    """On x²/2 from 1, the step t passes with c = 0.3 if t ≤ 1.4. It descends if t < 2."""
    for lr, taken in [(1.39, 1.39), (1.41, 0.705)]:
        after = run(classic.GradientDescent, lambda x: x @ x / 2, [1.0], 1, lr=lr, c=0.3, tau=0.5)
        assert after[1].item() == pytest.approx(1 - taken)


def test_exact_steps_end_orthogonal_to_the_new_gradient():
    for x, after in pairwise(
        run(classic.GradientDescent, rosenbrock, [-1.2, 1.0], 20, step="exact")
    ):
        g, g_after = gradient(rosenbrock, x), gradient(rosenbrock, after)
        assert abs(g @ g_after) <= 1e-6 * g @ g


def test_the_heavy_ball_is_algorithm_3_at_the_rate_of_theorem_1_2_1():
    points = calls(classic.HeavyBall, convex, START, 100, L=L, mu=MU)
    rho = (math.sqrt(L) - math.sqrt(MU)) / (math.sqrt(L) + math.sqrt(MU))
    x, m, expected = START, H @ START, []
    for t in range(1, 81):
        m = rho**2 * m + (1 - rho**2) * H @ x
        x = x - m / math.sqrt(MU * L)
        expected.append(x)
        assert convex(x) <= L * L / MU * t**2 * rho ** (2 * t) * START @ START
    assert is_subsequence(expected, points)


def test_nesterov_with_constant_momentum_has_the_rate_of_theorem_1_2_2():
    for t, x in enumerate(run(classic.Nesterov, convex, START, 150, L=L, mu=MU)):
        assert convex(x) <= 2 * (1 - math.sqrt(MU / L)) ** t * convex(START)


def test_nesterov_with_constant_momentum_is_algorithm_4():
    beta = (math.sqrt(L) - math.sqrt(MU)) / (math.sqrt(L) + math.sqrt(MU))
    x, before, expected = START, START, []
    for _ in range(30):
        z = x + beta * (x - before)
        x, before = z - H @ z / L, x
        expected.append(x)
    assert is_subsequence(expected, calls(classic.Nesterov, convex, START, 70, L=L, mu=MU))


def test_nesterov_with_changing_momentum_is_algorithm_5_at_the_rate_of_theorem_1_2_3():
    x, before, weight, expected = START, START, 0.0, []
    for t in range(1, 61):
        next_weight = (1 + math.sqrt(1 + 4 * weight**2)) / 2
        z = x + (weight - 1) / next_weight * (x - before)
        x, before, weight = z - H @ z / L, x, next_weight
        expected.append(x)
        assert convex(x) <= 2 * L / (t + 1) ** 2 * START @ START
    assert is_subsequence(expected, calls(classic.Nesterov, convex, START, 140, L=L))


def test_restarted_agd_is_that_of_supplement_e1():
    x, y, t, estimate, restarts, expected = START, START, 0, 1.0, 0, []
    for _ in range(120):
        g, before = H @ x, estimate
        while convex(x - g / estimate) > convex(x) - g @ g / (2 * estimate):
            estimate *= 2
        new = x - g / estimate
        restarts += convex(new) > convex(y)
        t = 0 if estimate > before or convex(new) > convex(y) else t + 1
        x, y = new + t / (t + 3) * (new - y), new
        expected.append(y)
    assert restarts > 0
    assert is_subsequence(expected, calls(classic.RestartedAGD, convex, START, 270, lr=1))


def test_nonlinear_cg_is_that_of_supplement_e1():
    points = run(classic.NonlinearCG, waves, NEAR_TOP, 12, lr=1)
    delta, eta, before = 0, 0.5, None
    for x, after in pairwise(points):
        g = gradient(waves, x)
        beta = 0 if before is None else max(g @ (g - before) / (before @ before), 0)
        delta, eta, before = -g + beta * delta, 2 * eta, g
        delta = delta if delta @ g < 0 else -g
        while waves(x + eta * delta) > waves(x) + eta * delta @ g / 2:
            eta /= 2
        assert torch.allclose(after, x + eta * delta)


def test_each_almost_convex_pass_pays_for_its_distance():
    x, centres = leaf(NEAR_TOP), [torch.tensor(NEAR_TOP, dtype=F64)]
    optimizer = classic.AlmostConvexAGD([x], gamma=1, L=1, tol=1e-4)

    def collect(report):
        if "restart" in report.events:
            centres.append(optimizer._keeper.driver.method.current.z.x)

    assert minimize(optimizer, lambda: waves(x), callback=collect).status is Status.CONVERGED
    assert len(centres) > 10
    assert all(waves(b) <= waves(a) - (b - a) @ (b - a) for a, b in pairwise(centres))


def steps_with_events(make, start, **options):
    x, steps = leaf(start), []
    last = [x.detach().clone()]

    def collect(report):
        steps.append((last[0], x.detach().clone(), report.events))
        last[0] = steps[-1][1]

    report = minimize(make([x], **options), lambda: waves(x), max_evals=10**5, callback=collect)
    assert report.status is Status.CONVERGED
    return x, steps


def test_the_accelerated_nonconvex_method_meets_lemma_3_2_and_theorem_4_3():
    tol, gap = 1e-2, waves(torch.zeros(3)).item()
    x, steps = steps_with_events(
        classic.AcceleratedNonconvex, [0.05, 0.0, 0.1], L1=1, L2=1, gap=gap, tol=tol
    )
    alpha = math.sqrt(tol)
    falls = [waves(a) - waves(b) for a, b, events in steps if "curvature_step" in events]
    assert min(falls) >= alpha**3 / 12
    assert gradient(waves, x).norm() <= tol
    assert lowest_eigenvalue(waves, x) >= -2 * alpha


def test_every_step_of_hybrid_curvature_descent_gains_epsilon():
    epsilon = 1e-5
    tol, curvature_tol = math.sqrt(2 * epsilon), (1.5 * epsilon) ** (1 / 3)
    x, steps = steps_with_events(
        classic.NegativeCurvatureDescent,
        [0.0, 0.0, 1.0],
        L1=1,
        L2=1,
        tol=tol,
        curvature_tol=curvature_tol,
    )
    assert any("curvature_step" in events for *_, events in steps)
    assert all(waves(a) - waves(b) >= epsilon for a, b, _ in steps[:-1])
    assert lowest_eigenvalue(waves, x) >= -curvature_tol


def test_newton_converges_quadratically():
    errors = [(x - math.pi).norm() for x in run(classic.Newton, waves, [2.8, 3.4, 3.0], 3)]
    assert all(after <= error**2 / (2 * 0.39) + 1e-15 for error, after in pairwise(errors))
    assert errors[-1] < 1e-12


def test_damped_newton_is_the_levenberg_marquardt_iteration():
    _, x = run(classic.Newton, convex, START, 1, damping=0.5)
    assert torch.allclose(x, START - torch.linalg.solve(H + 0.5 * torch.eye(12), H @ START))


def test_newton_refuses_a_size_that_will_not_fit():
    with pytest.raises(ValueError, match=r"limit is 4096.*1000000.*NewtonCG"):
        classic.Newton([leaf(torch.zeros(10**6))])


def test_newton_cg_solves_the_damped_system_to_the_slides_accuracy():
    points = run(classic.NewtonCG, convex, START, 5, curvature_tol=0.3)
    for x, after in pairwise(points):
        s = after - x
        residual = (H @ s + 0.6 * s + H @ x).norm()
        assert residual <= max(0.15 * s.norm(), 0.1 * (H @ x).norm())


def test_newton_cg_steps_along_negative_curvature_for_the_promised_gain():
    _, steps = steps_with_events(classic.NewtonCG, NEAR_TOP, curvature_tol=0.1, L2=1, tol=1e-8)
    falls = [waves(a) - waves(b) for a, b, events in steps if "curvature_step" in events]
    assert min(falls) >= 2 * 0.1**3 / 3


def test_cubic_newton_gains_the_cube_of_its_step():
    _, steps = steps_with_events(classic.CubicNewton, [0.0, 0.0, 1.0], L2=1, tol=1e-6)
    assert (
        steps[0][1][0] != 0
    )  # The hard case: the gradient has no part along the lowest curvature.
    for x, after, _ in steps:
        length = (after - x).norm()
        assert waves(x) - waves(after) >= length**3 / 12
        assert gradient(waves, after).norm() <= length**2 + 1e-6


def test_the_trust_region_method_meets_theorem_2_4_2():
    epsilon = 1e-2
    x, steps = steps_with_events(classic.TrustRegion, [0.0, 0.0, 1.0], L2=1, tol=epsilon)
    lengths = [(after - before).norm() for before, after, _ in steps]
    assert max(lengths) == pytest.approx(math.sqrt(epsilon))
    assert len(steps) <= 3 * waves(steps[0][0]) / epsilon**1.5
    assert gradient(waves, x).norm() <= epsilon
    assert lowest_eigenvalue(waves, x) >= -math.sqrt(epsilon)


@pytest.mark.parametrize("epsilon", [1e-2, 1e-4])
def test_the_trust_region_method_ends_by_the_rule_of_theorem_2_4_2(epsilon):
    x = leaf(NEAR_TOP)
    report = minimize(
        classic.TrustRegion([x], L2=1, epsilon=epsilon), lambda: waves(x), max_evals=10**5
    )
    assert report.status is Status.CONVERGED
    assert "stopping rule" in report.message
    assert 1e-12 < gradient(waves, x).norm() <= 1.5 * epsilon
    assert lowest_eigenvalue(waves, x) >= -2 * math.sqrt(epsilon)


def test_langevin_samples_the_gibbs_measure():
    curvatures = torch.tensor([1.0, 4.0], dtype=F64).repeat(500)  # 500 chains at once.
    samples = run(
        classic.Langevin,
        lambda x: (curvatures * (x - 2) ** 2).sum() / 2,
        torch.zeros(1000),
        2500,
        lr=0.01,
        temperature=0.3,
    )
    samples = torch.stack(samples[700:]).view(-1, 2)
    assert samples.mean(0).tolist() == pytest.approx([2, 2], abs=0.03)
    assert samples.var(0).tolist() == pytest.approx([0.3, 0.3 / 4], rel=0.06)


def test_perturbed_gd_descends_by_the_gradient_and_then_by_noise():
    x, steps = steps_with_events(classic.PerturbedGD, [0.0, 2.0, 1.0], L1=1, tol=1e-3)
    for before, after, _ in steps:
        norm = gradient(waves, before).norm()
        assert norm <= 1e-3 or waves(before) - waves(after) >= norm**2 / 2 * (1 - 1e-6)
    assert lowest_eigenvalue(waves, x) > 0


def test_perturbed_agd_never_raises_its_hamiltonian():
    x, energies, events = leaf(NEAR_TOP), [], set()
    optimizer = classic.PerturbedAGD([x], L1=1, L2=1, tol=1e-4)

    def collect(report):
        method = optimizer._keeper.driver.method
        energies.append(method.x.f + (0 if method.v is None else 2 * method.v @ method.v))
        events.update(report.events)
        return report.grad_norm <= 1e-4  # Perturbations begin here.

    minimize(optimizer, lambda: waves(x), callback=collect)
    assert "restart" in events
    assert all(after <= before + 1e-15 for before, after in pairwise(energies))


@pytest.mark.parametrize("name", ["Langevin", "PerturbedGD", "PerturbedAGD"])
def test_the_seed_picks_the_noise(name):
    def end(seed):
        x = leaf(torch.zeros(3))
        options = {"lr": 0.1, "temperature": 0.1} if name == "Langevin" else {}
        iterate(getattr(classic, name)([x], seed=seed, **options), lambda: waves(x), 60)
        return x.tolist()

    assert end(1) == end(1) != end(2)


@pytest.mark.parametrize(
    "name", sorted({*classic.__all__} - {"HeavyBall", "AlmostConvexAGD", "Langevin"})
)
@pytest.mark.slow
def test_rosenbrock_from_tol_alone(name):
    x = leaf([-1.2, 1.0])
    report = minimize(
        getattr(classic, name)([x], tol=1e-2), lambda: rosenbrock(x), max_evals=30_000
    )
    assert report.status is Status.CONVERGED
    assert (x - 1).abs().max() < 0.05


@pytest.mark.parametrize(
    ("make", "options", "cause"),
    [
        (classic.GradientDescent, {"step": "fixed"}, "needs lr"),
        (classic.HeavyBall, {"lr": 0.1}, "either lr and momentum"),
        (classic.Nesterov, {"L": 1, "mu": 2}, "mu=2"),
    ],
)
def test_options_that_do_not_go_together(make, options, cause):
    with pytest.raises(ValueError, match=cause):
        make([leaf([0.0])], **options)
