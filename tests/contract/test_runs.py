import copy
import pickle
import warnings

import pytest
import torch

from tests.helpers import (
    START,
    Counted,
    bowl,
    iterate,
    leaf,
    quadratic,
    rosenbrock,
    state_entries,
    through_file,
    wavy,
)
from tests.registry import ENDS, GUARDED, LOSS, OWN_OPTIONS, every, over
from torch_guarded_agd import GuardedAGD, Status, classic, minimize


@every(long=True)
def test_iterates_do_not_depend_on_max_iter(make):
    def run(steps, max_iter):
        x = leaf(START)
        optimizer = make([x], max_iter=max_iter)
        for _ in range(steps):
            optimizer.step(lambda: wavy(x))
        return x.tolist(), optimizer.report.iterations

    assert run(100, 1) == run(10, 10) == run(1, 100)


@every(LOSS, long=True)
@pytest.mark.parametrize("budget", [2, 5])
def test_small_budgets_add_up_to_the_same_run(make, budget):
    x, twin = leaf(START), leaf(START)
    expected = iterate(make([twin], tol=1e-3), lambda: wavy(twin), 40)
    optimizer, closure = make([x], tol=1e-3), Counted(lambda: wavy(x))
    for _ in range(expected.evaluations):
        before = closure.calls
        report = minimize(
            optimizer, closure, max_evals=budget, callback=lambda r: r.iterations == 40
        )
        assert closure.calls - before <= budget
        assert report.evaluations == closure.calls
        assert report.loss == wavy(x).item()
        if report.status is not Status.BUDGET:
            break
    assert (report.status, report.iterations) == (expected.status, expected.iterations)
    assert torch.equal(x, twin)


def by_state_dict(make, optimizer, x):
    x = leaf(x.detach())
    resumed = make([x], tol=0.5)
    resumed.load_state_dict(through_file(optimizer.state_dict()))
    return resumed, x


def by_deepcopy(make, optimizer, x):
    return copy.deepcopy((optimizer, x))


def by_pickle(make, optimizer, x):
    return pickle.loads(pickle.dumps((optimizer, x)))


@every(long=True)
@pytest.mark.parametrize("clone", [by_state_dict, by_deepcopy, by_pickle])
def test_a_copy_taken_at_every_few_calls_continues_the_same_run(make, clone):
    def run(clone):
        x = leaf([0.0, 0.3, 0.0, -0.4])
        optimizer = make([x], tol=1e-2)
        for _ in range(25):
            optimizer, x = clone(make, optimizer, x)
            minimize(optimizer, lambda x=x: wavy(x), max_evals=4)
        return x.tolist(), optimizer.report

    assert run(clone) == run(lambda make, optimizer, x: (optimizer, x))


@every(long=True)
def test_a_state_dict_is_a_snapshot(make):
    x = leaf(START)
    optimizer, saved = make([x]), []

    def save(report):
        if report.iterations == 3:
            saved.extend([optimizer.state_dict(), x.detach().clone()])
        return report.iterations == 10

    minimize(optimizer, lambda: wavy(x), callback=save)
    expected = x.tolist()
    for _ in range(2):  # Nor does a resumed run change the state that it came from.
        optimizer.load_state_dict(saved[0])
        x.data.copy_(saved[1])
        iterate(optimizer, lambda: wavy(x), 7)
        assert x.tolist() == expected


@every(OWN_OPTIONS, long=True)
def test_state_that_does_not_fit_is_refused(make):
    x, twin = leaf(START), leaf(START)
    optimizer = make([x])
    iterate(optimizer, lambda: wavy(x), 2)
    newer, damaged = optimizer.state_dict(), optimizer.state_dict()
    newer["param_groups"][0]["run"]["shard 0 of 1"][0]["format"] = 99
    del damaged["param_groups"][0]["run"]["shard 0 of 1"][0]["tensors"][1]
    sibling = classic.Newton if isinstance(optimizer, GuardedAGD) else GuardedAGD
    for state, cause in [
        (torch.optim.LBFGS([x]).state_dict(), "not saved by"),
        (sibling([x]).state_dict(), sibling.__name__),
        (make([leaf([1.0])]).state_dict(), "sizes"),
        (newer, "format 99"),
        (damaged, "damaged"),
    ]:
        with pytest.raises(ValueError, match=cause):
            optimizer.load_state_dict(state)
    iterate(optimizer, lambda: wavy(x), 3)
    iterate(make([twin]), lambda: wavy(twin), 5)
    assert torch.equal(x, twin)


@every(OWN_OPTIONS, long=True)
def test_the_state_does_not_grow(make):
    x = leaf(torch.linspace(-1, 0.5, 50))
    optimizer, sizes = make([x]), []

    def measure(report):
        sizes.append(state_entries(optimizer))
        return report.iterations == 150

    minimize(optimizer, lambda: rosenbrock(x) / 400, max_evals=1500, callback=measure)
    assert max(sizes) <= max(sizes[:10]) + 8 * 50 or make.second_order  # Points come and go.
    assert max(sizes) <= max(sizes[:10]) + 100 * 50  # So does a Krylov basis, of fixed size.


@over(GUARDED)
@pytest.mark.slow
def test_nor_in_ten_thousand_iterations(make):
    A, start = quadratic(torch.logspace(-9, 0, 300))
    x = leaf(start)

    def loss():  # It is rotated, since the geometry would soon solve a diagonal one.
        return x @ A @ x

    optimizer = make([x], **({} if make.name == "GuardedAGD" else {"history_size": 10}))
    iterate(optimizer, loss, 10)
    early = state_entries(optimizer)
    assert iterate(optimizer, loss, 9990).iterations == 10_000
    assert state_entries(optimizer) <= early + 9 * 300  # An audit has a few points of its own.
    minimize(optimizer, loss, callback=lambda report: not report.events)
    assert state_entries(optimizer) == early


@every(long=True)
def test_global_random_state_is_untouched_and_hooks_fire_once(make):
    x, fired = leaf([0.0, 0.0]), []
    optimizer = make([x], tol=1e-2, max_iter=50)
    optimizer.register_step_pre_hook(lambda *args: fired.append("pre"))
    optimizer.register_step_post_hook(lambda *args: fired.append("post"))
    before = torch.get_rng_state()
    optimizer.step(lambda: x.cos().sum())
    assert torch.equal(torch.get_rng_state(), before)
    assert fired == ["pre", "post"]


@every(OWN_OPTIONS, long=True)
def test_a_scheduler_gets_one_warning_and_has_no_effect(make):
    x, twin = leaf(START), leaf(START)
    optimizer = make([x], max_iter=2)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(4):
            optimizer.step(lambda: wavy(x))
            assert optimizer.param_groups[0]["lr"] > 0
            scheduler.step()
    assert ["scheduler" in str(warning.message) for warning in caught] == [True]
    iterate(make([twin]), lambda: wavy(twin), 8)
    assert torch.equal(x, twin)


@every(OWN_OPTIONS, ENDS, long=True)
def test_a_tighter_tol_resumes_a_finished_run(make):
    x = leaf(START)
    optimizer = make([x], tol=1e-1)
    assert minimize(optimizer, lambda: bowl(x)).grad_norm > 1e-7
    assert optimizer.done
    optimizer.param_groups[0]["tol"] = 1e-7
    assert minimize(optimizer, lambda: bowl(x)).grad_norm <= 1e-7


@every(LOSS, long=True)
def test_the_callback_sees_each_iteration_and_can_stop(make):
    x, seen = leaf(START), []

    def callback(report):
        assert report.loss == wavy(x).item()
        seen.append(report.iterations)
        return len(seen) == 3

    optimizer = make([x])
    assert minimize(optimizer, lambda: wavy(x), callback=callback).status is Status.STOPPED
    assert seen == [1, 2, 3]
    assert not optimizer.done
    assert "tensor" not in repr(optimizer)
