"""`compile` as an option: budgets, saved states, the progress bar."""

import copy
import io
import pickle

import pytest
import torch

from tests.compiling.closures import loss
from tests.helpers import leaf
from torch_guarded_agd import LBFGS, GuardedAGD, GuardedQuasiNewton, classic, minimize, problems

KINDS = [GuardedQuasiNewton, GuardedAGD, GuardedAGD.paper, LBFGS]


@pytest.mark.parametrize("kind", KINDS)
def test_most_calls_skip_the_closure_and_the_last_is_at_the_result(kind, compiler):
    problem, seen = problems.rosenbrock(), []

    def closure():
        seen.append(problem.params[0].detach().clone())
        return problem.loss()

    report = minimize(kind(problem.params, compile=True), closure, max_evals=80)
    assert report.evaluations == 80
    assert len(seen) <= 6
    assert torch.equal(seen[-1], problem.params[0])
    torch.testing.assert_close(
        problem.params[0].grad, torch.autograd.grad(problem.loss(), problem.params)[0]
    )


@pytest.mark.parametrize("way", ["state_dict", "pickle", "deepcopy"])
def test_a_saved_run_holds_no_code_and_goes_on_exactly(way, compiler):
    optimizer = GuardedQuasiNewton([p := leaf([-3.0, 4.0, 2.0])], max_iter=4, compile=True)
    optimizer.step(lambda: loss(p))
    if way == "state_dict":
        torch.save(optimizer.state_dict(), file := io.BytesIO())
        twin = GuardedQuasiNewton([p.detach().clone().requires_grad_()], compile=True)
        twin.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    else:
        saved = pickle.dumps(optimizer)
        assert b"compiling" not in saved
        twin = pickle.loads(saved) if way == "pickle" else copy.deepcopy(optimizer)
    (q,), before = twin.param_groups[0]["params"], compiler.calls
    twin.step(lambda: loss(q))
    assert compiler.calls > before
    optimizer.step(lambda: loss(p))
    assert torch.equal(p, q)


@pytest.mark.parametrize("kind", [GuardedQuasiNewton, LBFGS])
@pytest.mark.parametrize("compile", [False, True])
def test_a_state_does_not_change_the_option(kind, compile, compiler):
    first, second = (
        kind([p], compile=own) for p in [leaf([1.0] * 3)] for own in (not compile, compile)
    )
    first.step(lambda: loss(first.param_groups[0]["params"][0]))
    second.load_state_dict(first.state_dict())
    assert second.param_groups[0]["compile"] is compile


def test_the_option_can_change_between_steps(compiler):
    problem = problems.rosenbrock()
    (optimizer := GuardedQuasiNewton(problem.params)).step(problem.loss)
    assert not compiler.calls
    optimizer.param_groups[0]["compile"] = True
    optimizer.step(problem.loss)
    assert compiler.calls


def test_the_bar_says_that_it_is_compiling(compiler, capsys):
    minimize(
        GuardedQuasiNewton([p := leaf([1.0] * 3)], compile=True), lambda: loss(p), progress=True
    )
    first, *_, last = capsys.readouterr().err.split("compiling")
    assert "0/10000" in first
    assert "loss=" in last


def test_bad_options():
    with pytest.raises(ValueError, match="compile='yes' is not allowed"):
        GuardedQuasiNewton([leaf([1.0])], compile="yes")
    with pytest.raises(TypeError, match="Only the guarded optimizers"):
        classic.NonlinearCG([leaf([1.0])], compile=True)
