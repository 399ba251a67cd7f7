"""`LBFGS` beside torch's class."""

import copy
import inspect
import json
import pickle

import pytest
import torch

from tests.helpers import (
    F32,
    F64,
    START,
    Counted,
    bowl,
    gradient,
    leaf,
    quadratic,
    rosenbrock,
    small_network,
    state_bytes,
    through_file,
)
from torch_guarded_agd import LBFGS, GuardedAGD, GuardedQuasiNewton, Status, minimize

WOLFE = {"line_search_fn": "strong_wolfe"}
EXACT = {"tolerance_grad": 0, "tolerance_change": 0}
both = pytest.mark.parametrize("make", [torch.optim.LBFGS, LBFGS], ids=["torch", "ours"])


def closure_of(optimizer, loss):
    def closure():
        optimizer.zero_grad()
        value = loss()
        value.backward()
        return value

    return Counted(closure)


def network():
    problem = small_network()
    return problem.params, problem.loss


def valley():
    x = leaf([-1.2, 1.0, -1.2, 1.0])
    return [x], lambda: rosenbrock(x)


def temperature():
    logits, labels, t = 3 * torch.randn(300, 10), torch.randint(10, (300,)), leaf([1.5], F32)
    logits[torch.arange(300), labels] += 5
    return [t], lambda: torch.nn.functional.cross_entropy(logits / t, labels)


def clamped_image():
    x, kernel = leaf(torch.rand(1, 1, 16, 16), F32), torch.rand(4, 1, 3, 3) - 0.3
    target = torch.conv2d(1.6 * torch.rand(1, 1, 16, 16) - 0.3, kernel).tanh()

    def loss():
        with torch.no_grad():
            x.clamp_(0, 1)
        return 100 * (torch.conv2d(x, kernel).tanh() - target).square().mean()

    return [x], loss


SCRIPTS = {
    "one long step": (network, 1, {"max_iter": 3e2, "max_eval": 300, "history_size": 50, **WOLFE}),
    "default steps": (network, 10, {}),
    "default steps in a valley": (valley, 10, WOLFE),
    "one iteration a step": (network, 150, {"max_iter": 1}),
    "the same with a line search": (valley, 150, {"max_iter": 1, **WOLFE}),
    "temperature scaling": (temperature, 1, {"lr": 0.01, "max_iter": 50}),
    "a clamp in the closure": (clamped_image, 10, {}),
}


@pytest.mark.filterwarnings("ignore:The closure changes the parameters")
@pytest.mark.filterwarnings("ignore:Converting a tensor with requires_grad")
@pytest.mark.parametrize("script", SCRIPTS)
def test_a_script_ends_no_higher_and_keeps_to_its_calls(script):
    def run(make):
        torch.manual_seed(0)
        (problem, steps, options), calls = SCRIPTS[script], []
        params, loss = problem()
        optimizer, start = make(params, **options), loss().item()
        for _ in range(steps):
            optimizer.step(closure := closure_of(optimizer, loss))
            calls.append(closure.calls)
        return start, loss().item(), max(calls), optimizer.param_groups[0]["max_eval"]

    (start, theirs, *_), (_, ours, calls, allowed) = run(torch.optim.LBFGS), run(LBFGS)
    assert ours <= 1.05 * theirs + 1e-9 * start
    assert calls <= max(allowed, 2)


def test_the_constructor_is_torchs():
    ours, theirs = (inspect.signature(c).parameters.values() for c in (LBFGS, torch.optim.LBFGS))
    ours, theirs = ([(p.name, p.kind, p.default) for p in side] for side in (ours, theirs))
    assert ours[: len(theirs)] == theirs
    assert isinstance(LBFGS([leaf(START)]), torch.optim.LBFGS)


@pytest.mark.parametrize("make", [LBFGS, GuardedAGD, GuardedQuasiNewton])
def test_the_closure_has_no_default_and_its_absence_is_explained(make):
    optimizer = make([leaf(START)])
    assert (
        inspect.signature(optimizer.step).parameters["closure"].default is inspect.Parameter.empty
    )
    with pytest.raises(TypeError, match="needs a closure"):
        optimizer.step()


@pytest.mark.parametrize(
    "build",
    [
        lambda p: LBFGS(p, torch.tensor(0.5), 5e4, 5e4, 1e-5, 1e-12, 1, "strong_wolfe"),
        lambda p: LBFGS(p, lr=2, max_iter=100, history_size=10**9),
        lambda p: LBFGS(torch.optim.LBFGS(p, max_iter=100).param_groups),
        lambda p: LBFGS(torch.optim.Adam(p).param_groups, max_iter=100),
        lambda p: LBFGS(GuardedQuasiNewton(p, max_iter=100).param_groups, max_eval=100),
        lambda p: LBFGS([("x", p[0])], max_iter=100),
    ],
)
def test_it_accepts_what_torch_accepts(build):
    x = leaf(START)
    optimizer = build([x])
    assert optimizer.step(lambda: bowl(x)) == bowl(leaf(START))
    assert bowl(x) < 1e-9


@pytest.mark.parametrize(
    "options",
    [{"lr": -1}, {"lr": torch.ones(2)}, {"line_search_fn": "armijo"}, {"history_size": 0}],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        LBFGS([leaf(START)], **options)


def test_groups_may_differ_only_in_their_bounds():
    x, y = leaf([0.0]), leaf([0.0])
    with pytest.raises(ValueError, match="differ in lr"):
        LBFGS([{"params": [x]}, {"params": [y], "lr": 2}])
    LBFGS([{"params": [x], "upper": 0.5}, {"params": [y]}]).step(lambda: bowl(x) + bowl(y))
    assert (x.item(), y.item()) == (0.5, pytest.approx(1))


@pytest.mark.parametrize(
    ("options", "status", "done"),
    [
        ({"max_iter": 3, "max_eval": 99}, Status.RUNNING, False),
        ({"max_eval": 7}, Status.BUDGET, False),
        ({"tolerance_change": 1e-2, "max_iter": 999}, Status.STOPPED, False),
        ({"tolerance_grad": 1e-2, "max_iter": 999}, Status.CONVERGED, True),
    ],
)
def test_the_report_names_the_option_that_ended_the_step(options, status, done):
    params, loss = network()
    optimizer, name = LBFGS(params, **options), next(iter(options))
    optimizer.step(closure := closure_of(optimizer, loss))
    report, state = optimizer.report, optimizer.state[optimizer._params[0]]
    assert (report.status, optimizer.done) == (status, done)
    assert f"{name}={options[name]:g}" in report.message
    assert (state["n_iter"], state["func_evals"]) == (report.iterations, closure.calls)
    assert optimizer.state_dict()["state"][0]["n_iter"] == report.iterations > 1
    assert name != "max_iter" or report.iterations == 3
    assert name != "max_eval" or closure.calls == 7


def test_tolerance_grad_bounds_the_largest_entry_and_can_be_tightened():
    x = leaf(torch.full((400,), 1.001))
    optimizer = LBFGS([x], tolerance_grad=0.01)
    optimizer.step(lambda: bowl(x))
    assert (optimizer.done, optimizer.report.evaluations) == (True, 1)
    assert optimizer.report.grad_norm > 0.01
    optimizer.param_groups[0]["tolerance_grad"] = 1e-5
    optimizer.step(lambda: bowl(x))
    assert gradient(bowl, x).abs().max() <= 1e-5


def test_a_finished_run_adds_one_iteration_a_step():
    x = leaf(START)
    optimizer = LBFGS([x], max_iter=100)
    optimizer.step(lambda: bowl(x))
    before = optimizer.state[x]["n_iter"]
    optimizer.step(lambda: bowl(x))
    assert optimizer.state[x]["n_iter"] == before + 1


def test_steps_of_two_calls_on_new_data_back_off_until_they_descend():
    x = leaf([1e-3])
    optimizer = LBFGS([x], max_iter=1)
    for shift in range(1, 20):
        optimizer.step(lambda shift=shift: 1e6 * (x @ x) + 1e5 * shift)
    assert abs(x.item()) < 1e-5


@pytest.mark.parametrize("backward", [False, True])
def test_maximize(backward):
    x = leaf(START)
    optimizer = LBFGS([x], maximize=True, max_iter=3)
    closure = closure_of(optimizer, lambda: 2 - bowl(x)) if backward else lambda: 2 - bowl(x)
    assert optimizer.step(closure) == 2 - bowl(leaf(START))
    assert torch.allclose(x.grad, -gradient(bowl, x))
    assert minimize(optimizer, closure).loss == pytest.approx(2)


def test_the_group_stays_plain_and_a_scheduler_changes_only_lr():
    x, twin = leaf(START), leaf(START)
    optimizer, plain = LBFGS([x], lr=0.5, max_iter=2), LBFGS([twin], lr=0.5, max_iter=2)
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.5)
    for _ in range(3):
        optimizer.step(lambda: bowl(x))
        scheduler.step()
        plain.step(lambda: bowl(twin))
    assert torch.equal(x, twin)
    assert json.loads(json.dumps(optimizer.param_groups[0] | {"params": []}))["lr"] == 0.5**4
    assert plain.param_groups[0]["lr"] == 0.5


def test_clearing_the_state_starts_a_new_run():
    x = leaf(START)
    optimizer = LBFGS([x], max_iter=3)
    optimizer.step(lambda: bowl(x))
    twin = leaf(x.detach())
    optimizer.state.clear()
    assert optimizer.report.evaluations == 0
    optimizer.step(lambda: bowl(x))
    LBFGS([twin], max_iter=3).step(lambda: bowl(twin))
    assert torch.equal(x, twin)
    assert optimizer.state[x]["n_iter"] == optimizer.report.iterations


@pytest.mark.parametrize("pairs", [1, 5, 30])
def test_history_size_bounds_the_memory(pairs):
    x, scales = leaf(torch.ones(2000)), torch.logspace(0, 3, 2000, dtype=F64)
    optimizer = LBFGS([x], max_iter=40, history_size=pairs, **EXACT)
    optimizer.step(lambda: (scales * x.cumsum(0) ** 2).sum())
    assert 2 * pairs <= state_bytes(optimizer) / x.nbytes <= 2 * pairs + 16


@pytest.mark.parametrize("way", ["state_dict", "pickle", "deepcopy"])
def test_it_resumes_exactly(way):
    params, loss = network()
    optimizer = LBFGS(params, max_iter=7)
    optimizer.step(loss)
    if way == "state_dict":
        saved, copied = through_file(optimizer.state_dict()), LBFGS(copy.deepcopy(params))
        copied.load_state_dict(saved)
    else:
        copied = (
            pickle.loads(pickle.dumps(optimizer)) if way == "pickle" else copy.deepcopy(optimizer)
        )
    others, other_loss = network()
    for other, param in zip(others, copied._params, strict=True):
        other.data.copy_(param)
    copied.param_groups[0]["params"] = others
    optimizer.step(loss)
    copied.step(other_loss)
    assert all(map(torch.equal, params, others))
    torch.testing.assert_close(copied.state[others[0]], optimizer.state[params[0]], rtol=0, atol=0)


@pytest.mark.filterwarnings("ignore:Converting a tensor with requires_grad")
def test_it_takes_over_the_pairs_options_and_counters_of_torchs_state():
    A, b = quadratic(torch.logspace(-1, 1, 20))
    frozen, x = torch.zeros(3, dtype=F64), leaf(torch.zeros(20))
    theirs = torch.optim.LBFGS([frozen, x], max_iter=8, max_eval=99, history_size=6, **WOLFE)
    closure = closure_of(theirs, lambda: x @ A @ x / 2 - b @ x)
    theirs.step(closure)
    saved, start = through_file(theirs.state_dict()), x.detach().clone()
    theirs.param_groups[0]["max_iter"] = 1
    theirs.step(closure)
    expected = x.detach() - start

    x.data.copy_(start)
    ours = LBFGS([frozen, x])
    ours.load_state_dict(saved)
    ours.load_state_dict(ours.state_dict())
    assert ours.param_groups[0]["history_size"] == 6
    ours.param_groups[0]["max_iter"] = 1
    ours.step(closure)
    assert torch.cosine_similarity(x.detach() - start, expected, dim=0) == pytest.approx(
        1, abs=1e-10
    )
    assert ours.state[frozen]["n_iter"] == 9
    with pytest.raises(ValueError, match="parameters have 7 entries"):
        LBFGS([frozen, leaf(START)]).load_state_dict(saved)
