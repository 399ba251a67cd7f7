"""`compile=True` never changes the answer, and says so once when it has to run eagerly."""

import warnings

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.compiling.closures import CLOSURES, NEAR, T, Y, loss, residuals
from tests.helpers import F64, leaf
from torch_guarded_agd import (
    LBFGS,
    GuardedAGD,
    GuardedGaussNewton,
    GuardedQuasiNewton,
    Status,
    full_batch,
    minimize,
)
from torch_guarded_agd.compiling import program
from torch_guarded_agd.core import internals

START = [-1.0, -0.5, 0.7]
KINDS = {
    "quasi-Newton": lambda p, **own: GuardedQuasiNewton([p], max_iter=7, **own),
    "AGD": lambda p, **own: GuardedAGD([p], tol=1e-7, **own),
    "LBFGS": lambda p, **own: LBFGS([p], tolerance_change=0, **own),
}


def run(name, start, kind, in_steps, compile):
    closure = CLOSURES[name][0](p := leaf(start))
    optimizer = KINDS[kind](p, compile=compile)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(100 * in_steps):
            if not optimizer.done:
                optimizer.step(closure)
        report = optimizer.report if in_steps else minimize(optimizer, closure)
    return p.detach(), report, [str(warning.message) for warning in caught]


def same_answer(name, start=START, kind="quasi-Newton", in_steps=False):
    expected, plain, _ = run(name, start, kind, in_steps, compile=False)
    found, report, messages = run(name, start, kind, in_steps, compile=True)
    assert plain.status is report.status is Status.CONVERGED
    torch.testing.assert_close(found, expected, atol=1e-6, rtol=0)
    assert report.loss == pytest.approx(plain.loss, rel=1e-10)
    assert report.terms == pytest.approx(plain.terms, rel=1e-5)
    assert len(messages) == bool(report.compile_note)
    assert all(report.compile_note in message for message in messages)
    return report.compile_note


@pytest.mark.parametrize("name", CLOSURES)
def test_each_kind_of_closure(name, compiler):
    note, wanted = same_answer(name), CLOSURES[name][1]
    assert wanted is None or (wanted in note and bool(wanted) == bool(note))
    assert wanted != "" or compiler.calls > 5
    assert not wanted or not compiler.programs  # A refusal costs no compiling.


def test_from_any_start_with_any_optimizer(compiler):
    @settings(max_examples=20)
    @given(
        st.sampled_from([*CLOSURES]),
        st.lists(st.floats(-1, 1), min_size=3, max_size=3),
        st.sampled_from([*KINDS]),
        st.booleans(),
    )
    def holds(name, start, kind, in_steps):
        same_answer(name, start, kind, in_steps)

    holds()
    assert compiler.calls > 100


def weighted(state):
    return lambda: (
        loss(state["p"]) + state["weight"] * (state["p"] - state["centre"]).square().sum()
    )


def answer_for(state):
    own = state | {"p": leaf(START)}
    minimize(GuardedQuasiNewton([own["p"]]), weighted(own))
    return own["p"]


CHANGES = {
    "a float": lambda state: state.update(weight=state["weight"] * 1.25),
    "a new tensor": lambda state: state.update(centre=state["centre"] + 0.25),
    "a tensor in place": lambda state: state["centre"].add_(0.25),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("way", ["between steps", "declared"])
def test_a_loss_that_keeps_changing_stays_compiled(change, way, compiler):
    state = {"p": leaf(START), "weight": 0.5, "centre": torch.zeros(3, dtype=F64)}
    optimizer = GuardedQuasiNewton([state["p"]], max_iter=4, precondition=False, compile=True)

    def callback(report):
        if report.iterations % 3 == 0 and report.iterations < 30:
            CHANGES[change](state)
            optimizer.loss_changed()

    for _ in range(10 * (way == "between steps")):
        optimizer.step(weighted(state))
        CHANGES[change](state)
    report = minimize(optimizer, weighted(state), callback=callback if way == "declared" else None)
    assert (report.status, report.compile_note) == (Status.CONVERGED, "")
    assert compiler.programs == 1 + (change == "a float")
    torch.testing.assert_close(state["p"], answer_for(state), atol=1e-7, rtol=0)


@pytest.mark.parametrize("change", ["a float", "a new tensor"])
@pytest.mark.parametrize("max_evals", [9, 1000])
def test_a_change_that_is_not_declared_is_found_before_any_ending(change, max_evals, compiler):
    state = {"p": leaf(START), "weight": 1e-6, "centre": torch.ones(3, dtype=F64)}
    report = minimize(
        GuardedQuasiNewton([state["p"]], compile=True),
        weighted(state),
        max_evals=max_evals,
        callback=lambda report: report.iterations == 5 and CHANGES[change](state) and False,
    )
    assert report.loss == pytest.approx(weighted(state)().item(), rel=1e-14)
    assert report.status is (Status.BUDGET if max_evals == 9 else Status.CONVERGED)
    if max_evals > 9:
        torch.testing.assert_close(state["p"], answer_for(state), atol=1e-9, rtol=0)


@pytest.mark.parametrize("place", [0, 1], ids=["loss", "gradient"])
def test_wrong_compiled_code_is_found_out(place, compiler):
    compiler.spoil = lambda results: [own + 0.3 * (i == place) for i, own in enumerate(results)]
    assert "its results differ" in same_answer("plain")


@pytest.mark.parametrize("validates", [False, True])
def test_a_run_that_ends_on_a_wrong_branch_says_so(validates, compiler):
    p = leaf(START)

    def closure():
        return value if (value := loss(p)).item() > NEAR else value + 1000

    with pytest.warns(UserWarning, match="are undone"):
        report = minimize(
            GuardedQuasiNewton([p], compile=True),
            closure,
            max_evals=25,
            validate=(lambda: loss(p)) if validates else None,
        )
    assert report.loss == pytest.approx(closure().item())
    assert report.loss < 100
    assert report.evaluations <= 25


def test_compiled_code_that_raises_leaves_the_call_to_plain_code(compiler):
    compiler.spoil = lambda results: 1 / 0
    assert "ZeroDivisionError" in same_answer("plain")


@pytest.mark.parametrize(
    ("error", "words"),
    [(RuntimeError("No working C++ compiler found"), "Install g++"), (ImportError("gone"), "gone")],
)
def test_a_torch_that_cannot_compile(error, words, compiler, monkeypatch):
    def fail(*_):
        raise error

    monkeypatch.setattr(internals, "inductor_code", fail)
    assert words in same_answer("plain")


def test_a_torch_that_cannot_trace(compiler, monkeypatch):
    monkeypatch.delattr(torch.utils._python_dispatch, "TorchDispatchMode")
    assert same_answer("plain")
    assert not compiler.programs


def test_a_long_trace_is_refused_at_once(compiler, monkeypatch):
    monkeypatch.setattr(program, "MOST_KERNELS", 10)
    assert "the limit is 10" in same_answer("plain")
    assert not compiler.programs


def test_a_random_closure_still_gets_its_own_warning(compiler):
    p = leaf(START)
    with pytest.warns(UserWarning, match="random numbers"), pytest.warns(RuntimeWarning):
        report = minimize(GuardedQuasiNewton([p], compile=True), lambda: loss(p + torch.rand(3)))
    assert report.status is not Status.CONVERGED


def test_running_statistics_see_each_call(compiler):
    def run(compile):
        torch.manual_seed(0)
        model = torch.nn.Sequential(torch.nn.Linear(1, 2), torch.nn.BatchNorm1d(2)).double()
        optimizer = GuardedQuasiNewton(model.parameters(), compile=compile)
        minimize(
            optimizer, lambda: (model(T[:, None]).tanh().sum(1) - Y).square().sum(), max_evals=30
        )
        return model[1]

    plain, compiled = run(False), run(True)
    assert compiler.calls > 25
    torch.testing.assert_close(compiled.state_dict(), plain.state_dict())


def test_a_closure_that_clamps_runs_eagerly(compiler):
    p = leaf(START)

    def closure():
        p.data.clamp_(max=1)
        return loss(p)

    with pytest.warns(UserWarning, match="parameters in place"):
        assert minimize(GuardedQuasiNewton([p], compile=True), closure, max_evals=20).compile_note
    assert p.max() <= 1


def test_chunks_bounds_and_weight_decay(compiler):
    def run(compile):
        p = leaf(START)
        closure = full_batch(
            lambda rows: residuals(p)[rows].square().mean(), torch.arange(12).split(5)
        )
        optimizer = GuardedQuasiNewton([p], upper=1.5, weight_decay=0.01, compile=compile)
        assert minimize(optimizer, closure).active_bounds == 1
        return p

    torch.testing.assert_close(run(True), run(False), atol=1e-8, rtol=0)
    assert compiler.calls


def test_gauss_newton_compiles_only_its_other_steps(compiler):
    def run(model):
        optimizer = GuardedGaussNewton(model.parameters(), compile=True)
        return minimize(optimizer, lambda: {"fit": model(T[:, None])[:, 0] - Y}, max_evals=300)

    assert run(torch.nn.Linear(1, 1, dtype=F64)).status is Status.CONVERGED
    assert not compiler.programs
    layers = torch.nn.Linear(1, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1)
    report = run(torch.nn.Sequential(*layers).double())
    assert report.jacobians
    assert report.terms["fit"] == pytest.approx(report.loss)
    assert report.loss < 1e-4
    assert compiler.calls > 90


def test_a_call_whose_loss_is_not_finite_has_its_effects_once(compiler):
    p, calls = leaf([30.0]), torch.zeros((), dtype=F64)

    def closure():
        calls.add_(1)
        return (p - 1e-3 * p.log() + (p - 20).relu() ** 2).sum()

    optimizer = GuardedQuasiNewton([p], precondition=False, compile=True)
    report = minimize(optimizer, closure)
    assert "nan" in optimizer._keeper.tally.failure and compiler.calls > 5
    assert calls == report.evaluations
