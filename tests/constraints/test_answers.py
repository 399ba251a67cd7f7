"""Each way of meeting constraints reaches the answer, in any units, and says so truthfully."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from tests.constraints.problems import (
    EACH_WAY,
    KNOWN,
    WAYS,
    closure_for,
    glider,
    optimizer_for,
    set_up,
)
from tests.helpers import F32, F64, gradient, leaf, small_network
from torch_guarded_agd import Constrained, GuardedAGD, GuardedQuasiNewton, Status, minimize
from torch_guarded_agd.constraints import derivatives

ways = pytest.mark.parametrize("way", EACH_WAY)
main_ways = pytest.mark.parametrize("way", WAYS[:3])


@ways
@pytest.mark.parametrize("name", KNOWN)
def test_the_answer_and_its_multipliers(name, way, monkeypatch):
    (x, optimizer, closure), known = set_up(name, way, monkeypatch), KNOWN[name]
    report = minimize(optimizer, closure)
    assert report.status is Status.CONVERGED, report
    assert ("augmented Lagrangian" in report.jacobian_note) == way.endswith("plain")
    torch.testing.assert_close(x.detach(), x.new_tensor(known.answer), atol=1e-6, rtol=0)
    r, zero, nonnegative = (own.detach() for own in known.parts(x))
    assert report.loss == pytest.approx(r.square().sum().item(), rel=1e-14, abs=1e-30)
    assert report.violation == max([0, *zero.abs().tolist(), *(-nonnegative).tolist()]) < 1e-8

    def lagrangian(x):
        (r, *c), prices = known.parts(x), report.multipliers
        return r.square().sum() - prices["zero"] @ c[0] - prices["nonnegative"] @ c[1]

    slopes = gradient(lagrangian, x)
    assert slopes.where(x > known.lower, slopes.clamp(max=0)).norm() < 1e-5 > report.grad_norm
    torch.testing.assert_close(x.grad, slopes, atol=1e-9, rtol=0)
    assert (report.multipliers["nonnegative"] >= 0).all()
    assert (report.multipliers["nonnegative"][nonnegative > 1e-6] == 0).all()


@main_ways
@pytest.mark.parametrize("name", KNOWN)
def test_float32(name, way, monkeypatch):
    x, optimizer, closure = set_up(name, way, monkeypatch, F32)
    assert minimize(optimizer, closure).status is Status.CONVERGED
    torch.testing.assert_close(x.detach(), x.new_tensor(KNOWN[name].answer), atol=2e-3, rtol=0)
    assert optimizer.report.multipliers["zero"].dtype == F32


def in_units(parts, units):
    """With a unit for each entry, and then for each constraint."""

    def scaled(y):
        r, zero, nonnegative = parts(y * units[: len(y)])
        return r, zero * units[3 : 3 + len(zero)], nonnegative * units[4 : 4 + len(nonnegative)]

    return scaled


def conflict(x):
    return x - 1, x[2:] - x[:1], torch.stack([1 - x[:2] @ x[:2], 5 - x[2], x[0] + x[1] - 2])


powers = st.lists(st.integers(-8, 8), min_size=8, max_size=8)


@main_ways
@pytest.mark.slow
def test_units_change_no_ending(way, monkeypatch):
    @settings(max_examples=10)
    @given(st.sampled_from(["disc", "simplex", "valley", "inactive", "conflict"]), powers)
    def holds(name, powers):
        *units, unit = (10.0**power for power in powers)
        parts, start, answer, lower = KNOWN.get(name, (conflict, [1.0, 2.0, 3.0], None, -math.inf))
        units = torch.tensor(units, dtype=F64)
        y = leaf(torch.tensor(start) / units[: len(start)])
        optimizer = optimizer_for(way, y, monkeypatch, lower=lower)
        report = minimize(optimizer, closure_for(way, in_units(parts, units), y, unit))
        assert report.status is (Status.CONVERGED if answer else Status.INFEASIBLE), report
        if answer:
            found = y.detach() * units[: len(y)]
            torch.testing.assert_close(found, found.new_tensor(answer), atol=1e-5, rtol=0)

    holds()


@pytest.mark.parametrize("way", WAYS[:2])
def test_units_change_no_jacobian_step(way, monkeypatch):
    def run(units, unit):
        y, parts = leaf(torch.tensor([-1.25, 1.0]) / units[:2]), KNOWN["valley"].parts
        closure = closure_for(way, in_units(parts, units), y, unit)
        minimize(optimizer_for(way, y, monkeypatch), closure, max_evals=5)
        return y.detach() * units[:2]

    units = 2.0 ** torch.tensor([-30, 20, 0, 25, -25, 10], dtype=F64)
    torch.testing.assert_close(run(units, 2.0**-40), run(units**0, 1.0), atol=1e-6, rtol=0)


@ways
def test_a_conflict_is_named_and_nothing_else_is(way, monkeypatch):
    x = leaf([1.0, 2.0, 3.0])
    report = minimize(
        optimizer := optimizer_for(way, x, monkeypatch), closure_for(way, conflict, x)
    )
    assert (report.status, optimizer.done) == (Status.INFEASIBLE, True), report
    assert "conflict is in 'nonnegative'[0] and 'nonnegative'[2]," in report.message
    assert report.violation > 0.2 and "largest violation" in report.message


@main_ways
def test_a_conflict_with_a_bound_ends_when_the_bound_is_moved(way, monkeypatch):
    x = leaf([0.5, 0.5])
    optimizer = optimizer_for(way, x, monkeypatch, upper=1.0)
    closure = closure_for(way, lambda x: (x, x.sum()[None] - 3, x[:0]), x)
    assert minimize(optimizer, closure).status is Status.INFEASIBLE
    assert x.tolist() == [1, 1]
    optimizer.param_groups[0]["upper"] = 2.0
    assert minimize(optimizer, closure).status is Status.CONVERGED
    assert x.tolist() == pytest.approx([1.5, 1.5])


ODD = {
    "repeated": lambda x: {"zero": (x.sum() - 1) * x.new_tensor([1, 1, 3, -0.1])},
    "two inequalities": lambda x: {"nonnegative": torch.stack([x.sum() - 1, 1 - x.sum()])},
    "constant": lambda x: {"zero": {"a": x.sum() - 1, "b": torch.zeros(2), "c": 0 * x}},
    "empty": lambda x: {"zero": x.sum() - 1, "nonnegative": {"a": x[:0], "b": torch.ones(0, 3)}},
    "infinite": lambda x: {"zero": x.sum() - 1, "nonnegative": math.inf - x},
    "NaN further on": lambda x: {"nonnegative": -(x.sum().log()), "zero": x.diff()},
    "complex": lambda x: {"zero": torch.complex(*x) - (0.5 + 0.5j)},
}


@main_ways
@pytest.mark.parametrize("name", ODD)
def test_odd_constraints(name, way, monkeypatch):
    x = leaf([40.0, -3.0])

    def closure():
        loss = (x - 2).square().sum()
        if way == "learned":
            loss.backward()
        return Constrained(loss, **ODD[name](x))

    report = minimize(optimizer_for(way, x, monkeypatch), closure)
    assert report.status is Status.CONVERGED, report
    assert x.tolist() == pytest.approx([0.5, 0.5], abs=1e-7)


@main_ways
def test_a_constant_that_is_violated_is_named(way, monkeypatch):
    x = leaf([1.0, 2.0])
    closure = closure_for(way, lambda x: (x, x[:1] - 1, torch.tensor([1.0, -1.0])), x)
    report = minimize(optimizer_for(way, x, monkeypatch), closure)
    assert (report.status, report.violation) == (Status.INFEASIBLE, 1)
    assert "no effect on 'nonnegative'[1]:" in report.message


def test_no_constraints_at_all_take_the_usual_steps():
    def run(wrap):
        x = leaf([-1.2, 1.0])
        report = minimize(
            GuardedQuasiNewton([x]), lambda: wrap(KNOWN["valley"].parts(x)[0].norm() ** 2)
        )
        return x.tolist(), report.status, report.violation, report.multipliers

    assert run(Constrained) == run(lambda loss: loss)


def test_a_loss_with_no_parameters_asks_only_for_a_feasible_point():
    x = leaf([3.0, 1.0])
    report = minimize(GuardedQuasiNewton([x]), lambda: Constrained(0.0, zero=x**3 - x.flip(0) - 6))
    assert (report.status, report.loss) == (Status.CONVERGED, 0)
    assert x.tolist() == pytest.approx([2, 2], abs=1e-12)


@main_ways
def test_unbounded_only_where_it_is_feasible(way, monkeypatch):
    def run(loss, zero):
        x = leaf([1.0, 2.0])

        def closure():
            if way == "learned":
                loss(x).backward()
            return Constrained(loss(x), zero=zero(x))

        return minimize(optimizer_for(way, x, monkeypatch), closure).status

    assert run(torch.sum, torch.diff) is Status.UNBOUNDED
    assert run(lambda x: -(x[0] ** 5) + x[1] ** 2, lambda x: x[0] - 30) is Status.CONVERGED


@pytest.mark.parametrize("way", WAYS[:2])
def test_a_maximum_along_the_constraint_is_left(way, monkeypatch):
    x = leaf([0.0, 1.0])
    closure = closure_for(way, lambda x: (x * x.new_tensor([1, 2]), (x @ x - 1)[None], x[:0]), x)
    assert minimize(optimizer_for(way, x, monkeypatch), closure).loss == pytest.approx(1)


@main_ways
@pytest.mark.parametrize("fault", ["loss", "constraint"])
@pytest.mark.slow
def test_a_detached_term_never_converges(fault, way, monkeypatch):
    def parts(x):
        half = (x + x.detach() * x.new_tensor([1, -0.6])) / 2
        return (
            (half if fault == "loss" else x) - 2,
            (x if fault == "loss" else half).sum()[None],
            x[:0],
        )

    x = leaf([1.0, 3.0])
    report = minimize(
        optimizer_for(way, x, monkeypatch), closure_for(way, parts, x), max_evals=1500
    )
    assert report.status is not Status.CONVERGED


@main_ways
def test_tol_bounds_the_lagrangians_gradient_and_never_excuses_a_violation(way, monkeypatch):
    _, optimizer, closure = set_up("valley", way, monkeypatch, tol=1e-2)
    report = minimize(optimizer, closure)
    assert (report.status, report.grad_norm < 1e-2, report.violation < 1e-9) == (
        Status.CONVERGED,
        True,
        True,
    )
    optimizer.param_groups[0]["tol"] = 0
    assert minimize(optimizer, closure).status is Status.PRECISION_LIMIT


@pytest.mark.slow
def test_random_linear_programs_agree_with_highs():
    @settings(max_examples=25)
    @given(st.integers(0, 10**6), st.integers(1, 5), st.integers(1, 8))
    def holds(seed, n, m):
        table = torch.randn(m + 1, n + 1, generator=torch.Generator().manual_seed(seed), dtype=F64)
        c, A, b, x = table[0, :n], table[1:, :n], table[1:, n], leaf([0.0] * n)
        optimizer = GuardedQuasiNewton([x], lower=-3, upper=3)
        report = minimize(optimizer, lambda: Constrained(c @ x, nonnegative=b - A @ x))
        exact = linprog(c.numpy(), A.numpy(), b.numpy(), bounds=(-3, 3))
        assert report.status is (Status.CONVERGED if exact.success else Status.INFEASIBLE)
        assert not exact.success or report.loss == pytest.approx(exact.fun, abs=1e-9)

    holds()


@pytest.mark.slow
def test_sparse_steps_reach_the_dense_answer(monkeypatch):
    def run():
        z, closure = glider(70)
        return z, minimize(GuardedQuasiNewton([z]), closure)

    expected, dense = run()
    monkeypatch.setattr(derivatives, "_SMALL", 100)
    found, report = run()
    assert (dense.jacobian_way, report.jacobian_way) == ("passes", "sparse passes")
    assert report.status is dense.status is Status.CONVERGED and report.jacobians < 15
    torch.testing.assert_close((found, report.multipliers), (expected, dense.multipliers))
    assert report.multipliers["speed"].any()


@pytest.mark.parametrize("make", [GuardedQuasiNewton, GuardedAGD])
@pytest.mark.slow
def test_a_network_takes_one_backward_pass_a_call(make):
    params = (problem := small_network()).params
    loss, passes = problem.loss, []
    params[0].register_hook(passes.append)

    def closure():
        return Constrained(loss(), nonnegative=0.5 - params[2].norm(dim=1), zero=params[5].sum())

    report = minimize(make(params), closure, max_evals=700)
    assert len(passes) == report.evaluations and not report.jacobians
    assert report.violation < 5e-3 and report.loss < 0.1
