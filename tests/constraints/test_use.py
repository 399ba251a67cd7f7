"""Constraints with the rest of the library: steps, states, options, and bad input."""

import copy
import math
import pickle

import pytest
import torch

from tests.compiling.conftest import compiler  # noqa: F401
from tests.constraints.problems import EACH_WAY, KNOWN, WAYS, glider, set_up
from tests.helpers import F64, leaf, through_file
from torch_guarded_agd import (
    LBFGS,
    Constrained,
    GuardedAGD,
    GuardedGaussNewton,
    GuardedQuasiNewton,
    Status,
    classic,
    covariance,
    full_batch,
    lowest_curvature,
    minimize,
)
from torch_guarded_agd.constraints import derivatives

ways = pytest.mark.parametrize("way", EACH_WAY)
main_ways = pytest.mark.parametrize("way", WAYS[:3])


def on_a_line(x, total=1.0):
    return Constrained((x - 2).square().sum(), zero={"line": x.sum() - total})


@ways
def test_steps_give_the_iterates_of_minimize_and_return_the_users_loss(way, monkeypatch):
    expected, optimizer, closure = set_up("disc", way, monkeypatch)
    minimize(optimizer, closure)
    x, optimizer, closure = set_up("disc", way, monkeypatch, max_iter=3)
    while not optimizer.done:
        loss = (x - 2).square().sum().item()
        assert optimizer.step(closure).item() == pytest.approx(loss, rel=1e-14)
    assert torch.equal(x, expected)
    assert optimizer.step(closure) and optimizer.done and torch.equal(x, expected)


@ways
@pytest.mark.parametrize(
    "name", ["sphere from its centre", pytest.param("simplex", marks=pytest.mark.slow)]
)
def test_a_run_resumes_exactly_from_any_call(name, way, monkeypatch):
    expected, optimizer, closure = set_up(name, way, monkeypatch)
    whole = minimize(optimizer, closure)
    x, optimizer, closure = set_up(name, way, monkeypatch)
    for _ in range(300):
        if (
            report := minimize(optimizer, closure, max_evals=2 + 3 * ("," in way))
        ).status is not Status.BUDGET:
            break
        assert "largest violation of a constraint is" in report.message
        state, values = through_file(optimizer.state_dict()), x.detach()
        x, optimizer, closure = set_up(name, way, monkeypatch)
        x.data.copy_(values)
        optimizer.load_state_dict(state)
        assert optimizer.report == report
    assert (report.status, report.iterations) == (whole.status, whole.iterations)
    torch.testing.assert_close(
        (x, report.multipliers), (expected, whole.multipliers), atol=0, rtol=0
    )


@pytest.mark.slow
def test_a_sparse_run_resumes_exactly(monkeypatch):
    monkeypatch.setattr(derivatives, "_SMALL", 100)
    (expected, closure), (z, again) = glider(50), glider(50)
    minimize(GuardedQuasiNewton([expected]), closure)
    optimizer = GuardedQuasiNewton([z])
    while minimize(optimizer, again, max_evals=3).status is Status.BUDGET:
        optimizer.load_state_dict(through_file(optimizer.state_dict()))
    assert torch.equal(z, expected) and optimizer.report.jacobian_way == "sparse passes"


@main_ways
def test_ctrl_c_loses_nothing(way, monkeypatch):
    expected, optimizer, closure = set_up("valley", way, monkeypatch)
    minimize(optimizer, closure)
    (x, optimizer, closure), calls = set_up("valley", way, monkeypatch), []

    def impatient():
        calls.append(None)
        if len(calls) % 4 == 0:
            raise KeyboardInterrupt
        return closure()

    while not optimizer.done:
        try:
            minimize(optimizer, impatient)
        except KeyboardInterrupt:
            r = KNOWN["valley"].parts(x)[0]
            assert optimizer.report.loss == pytest.approx((r @ r).item(), rel=1e-14)
    assert torch.equal(x, expected)


def test_pickles_and_copies_hold_the_multipliers():
    minimize(optimizer := GuardedQuasiNewton([x := leaf([0.0, 0.0])]), lambda: on_a_line(x))
    for twin in (copy.deepcopy(optimizer), pickle.loads(pickle.dumps(optimizer))):
        assert twin.done and twin.report.multipliers["line"].item() == pytest.approx(-3)


@pytest.mark.parametrize("is_plain", [False, True])
def test_constraints_may_change_between_steps_and_after_loss_changed(is_plain, monkeypatch):
    monkeypatch.setattr("torch_guarded_agd.constraints.driver.is_network", lambda _: is_plain)
    optimizer = GuardedQuasiNewton([x := leaf([0.0, 0.0])])
    for closure, answer in (
        (lambda: on_a_line(x).loss, 2),
        (lambda: on_a_line(x), 0.5),
        (lambda: on_a_line(x, 2.0), 1),
        (lambda: Constrained(on_a_line(x).loss, nonnegative=x - 3), 3),
        (lambda: Constrained(on_a_line(x).loss, nonnegative=x - 1), 2),
        (lambda: Constrained(on_a_line(x).loss, nonnegative=x - 4), 4),
        (lambda: on_a_line(x).loss, 2),
    ):
        report = minimize(optimizer, closure)
        assert (report.status, x.tolist()) == (Status.CONVERGED, pytest.approx([answer] * 2))
    assert not report.multipliers and not report.terms
    totals = [1.0]

    def callback(report):
        if len(totals) < 3:
            totals.append(totals[-1] + 2)
            optimizer.loss_changed()

    minimize(optimizer, lambda: on_a_line(x, totals[-1]), callback=callback)
    assert x.tolist() == pytest.approx([2.5, 2.5])


@main_ways
def test_terms_weight_decay_and_max_step(way, monkeypatch):
    monkeypatch.setattr("torch_guarded_agd.constraints.driver.is_network", lambda _: way == "plain")
    x, seen = leaf([5.0, -4.0]), []

    def closure():
        seen.append(x.detach().clone())
        loss = (x[0] - 4) ** 2
        if way == "learned":
            loss.backward()
        return Constrained((loss, {"first": x[0]}), zero=x.diff())

    def callback(report):
        assert all((own - seen[0]).abs().max() <= 0.5 for own in seen)
        assert report.terms == {"first": x[0].item()}
        seen[:] = [x.detach().clone()]

    optimizer = GuardedQuasiNewton([x], weight_decay=1, max_step=0.5)
    report = minimize(optimizer, closure, callback=callback)
    assert report.status is Status.CONVERGED
    assert (x.tolist(), report.loss) == (pytest.approx([2, 2]), pytest.approx(8))


def test_the_papers_own_variant():
    optimizer = GuardedAGD.paper([x := leaf([0.0, 0.0])], tol=1e-6)
    assert minimize(optimizer, lambda: on_a_line(x)).status is Status.CONVERGED
    assert x.tolist() == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize("way", ["exact", "plain", "Gauss-Newton, plain"])
def test_compiling_changes_no_answer(way, monkeypatch, compiler):  # noqa: F811
    x, optimizer, closure = set_up("valley", way, monkeypatch, compile=True)
    report = minimize(optimizer, closure)
    assert (report.status, report.compile_note) == (Status.CONVERGED, "")
    assert x.tolist() == pytest.approx(KNOWN["valley"].answer, abs=1e-6)
    assert way != "plain" or (compiler.calls > report.evaluations / 2 and compiler.programs < 4)


def test_the_bar_and_the_report_show_the_violation(capsys):
    x = leaf([0.0, 0.0])
    report = minimize(GuardedQuasiNewton([x]), lambda: on_a_line(x), max_evals=1, progress=True)
    assert "loss=8 " in (shown := capsys.readouterr().err) and "violation=1" in shown
    assert "constraint is 1, in 'line'." in report.message and "violation 1" in str(report)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (lambda x: {"zero": x == 1}, "Boolean.*zero=a - b"),
        (lambda x: {"nonnegative": {"low": True}}, "'low' is a Boolean"),
        (lambda x: {"zero": [x[0], x[1]]}, "torch.stack"),
        (lambda x: {"zero": 0.5}, r"\.item"),
        (lambda x: {"zero": x.long()}, "floating-point"),
        (lambda x: {"nonnegative": x * 1j}, "complex"),
        (lambda x: {"zero": {"a": x}, "nonnegative": {"a": x}}, "named 'a'"),
        (lambda x: {"zero": {"logs": (x - 1.5).log()}}, r"not finite: 'logs'\[0\]"),
        (lambda x: {"nonnegative": x - math.inf}, "not finite: 'nonnegative'"),
    ],
)
@pytest.mark.parametrize("make", [GuardedQuasiNewton, GuardedGaussNewton])
def test_bad_constraints_are_refused_and_change_nothing(make, given, words):
    x = leaf([1.0, 2.0])
    loss = x.clone if make is GuardedGaussNewton else x.sum
    with pytest.raises((TypeError, ValueError), match=words):
        make([x]).step(lambda: Constrained(loss(), **given(x)))
    assert x.tolist() == [1, 2]


def test_mistakes_in_a_closure_are_named():
    x = leaf([1.0, 2.0])

    def frees_the_graph():
        (loss := (y := x.exp()).sum()).backward()
        return Constrained(loss, zero=y - 1)

    for closure, options, words in (
        (frees_the_graph, {}, "Leave out backward"),
        (lambda: Constrained(x @ x, zero=(x - 0.5)[x > 0.9]), {}, "changed their names or shapes"),
        (lambda: on_a_line(x) if x[0] != 1 else x @ x, {}, "changed their names or shapes"),
        (lambda: on_a_line(x), {"validate": x.sum}, "validate cannot"),
    ):
        x.data = torch.tensor([1.0, 2.0], dtype=F64)
        with pytest.raises(ValueError, match=words):
            minimize(GuardedQuasiNewton([x]), closure, **options)


@pytest.mark.parametrize(
    "use",
    [
        lambda x, closure: LBFGS([x]).step(closure),
        lambda x, closure: classic.Newton([x]).step(closure),
        lambda x, closure: covariance([x], closure),
        lambda x, closure: lowest_curvature([x], closure),
        lambda x, closure: GuardedAGD([x]).step(full_batch(lambda _: closure(), [x.detach()])),
    ],
)
def test_all_else_refuses_it_by_name(use):
    x = leaf([1.0, 2.0])
    with pytest.raises(TypeError, match="returned Constrained, which only"):
        use(x, lambda: on_a_line(x))
