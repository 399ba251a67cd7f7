"""What torch's own optimizers allow."""

import subprocess
import sys
import weakref

import numpy as np
import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)

from tests.helpers import F32, F64, START, Counted, bowl, gradient, iterate, leaf, tensors_in
from torch_guarded_agd import LBFGS, GuardedAGD, GuardedQuasiNewton, Status, minimize
from torch_guarded_agd.core.optim.opening import standalone_run
from torch_guarded_agd.core.vectors.flat import FlatView
from torch_guarded_agd.core.vectors.ranks import Ranks
from torch_guarded_agd.core.vectors.space import Space
from torch_guarded_agd.paper import trajectory
from torch_guarded_agd.quasi_newton.pairs import Pairs

each = pytest.mark.parametrize("make", [GuardedAGD, GuardedQuasiNewton, LBFGS])


def stepped(make, steps=1):
    x = leaf(START)
    optimizer = make([x], max_iter=4)
    for _ in range(steps):
        optimizer.step(lambda: bowl(x))
    return x, optimizer


@each
@pytest.mark.filterwarnings("ignore:The .grad attribute")  # Dynamo looks at the returned loss.
def test_a_compiled_step(make):
    x = leaf(START)
    torch.compile(make([x], max_iter=4).step, backend="eager")(lambda: bowl(x))
    assert torch.equal(x, stepped(make)[0])


@each
def test_state_dict_hooks_run_in_torchs_order(make):
    (x, source), seen = stepped(make), []
    source.register_state_dict_post_hook(lambda _, saved: {"wrapped": saved})
    optimizer = make([x])
    optimizer.register_load_state_dict_pre_hook(lambda _, saved: saved["wrapped"])
    optimizer.register_load_state_dict_post_hook(lambda o: seen.append(o.report), prepend=True)
    optimizer.load_state_dict(source.state_dict())
    assert seen == [source.report]

    later = stepped(make, 2)[1]
    optimizer.register_load_state_dict_pre_hook(lambda *_: later.state_dict())
    optimizer.load_state_dict(source.state_dict())
    assert optimizer.report == later.report


@each
def test_swapped_tensors_can_be_saved(make):
    x, optimizer = stepped(make)
    optimizer.param_groups[0]["params"][0] = leaf(x.detach())
    other = make([x])
    other.load_state_dict(optimizer.state_dict())
    assert other.report == optimizer.report


@each
@pytest.mark.parametrize("through", ["its own reference", "grad"])
def test_a_closure_that_refills_the_memory_of_grad(make, through):
    x = leaf(START)
    memory = x.grad = torch.ones_like(x)

    def replay():
        (x.grad if through == "grad" else memory).data.copy_(gradient(bowl, x))
        return bowl(x).detach()

    optimizer, closure = make([x], max_iter=4), Counted(replay)
    for _ in range(20):
        optimizer.zero_grad(set_to_none=optimizer.report.evaluations > 0)
        optimizer.step(closure)
    assert bowl(x) < 1e-10
    assert x.grad is memory
    assert optimizer.report.evaluations == closure.calls


@each
@pytest.mark.parametrize("error", [TypeError, AttributeError])
def test_a_passing_error_is_not_taken_for_such_a_closure(make, error):
    def fault(call, loss):
        if call == 1:
            raise error("once")
        loss.backward()
        return loss

    x, optimizer = stepped(make)
    with pytest.raises(error, match="once"):
        optimizer.step(Counted(lambda: bowl(x), fault))
    assert minimize(optimizer, lambda: bowl(x)).loss < 1e-12


def test_the_evaluator_outlives_a_step_and_the_closure_does_not():
    x, optimizer = stepped(GuardedQuasiNewton)
    evaluator, closure = optimizer._keeper.evaluator, Counted(lambda: bowl(x))
    optimizer.step(closure)
    reference = weakref.ref(closure)
    del closure
    assert (optimizer._keeper.evaluator, reference()) == (evaluator, None)


def test_old_gradients_do_not_hide_a_detached_loss():
    x = leaf(START)
    x.grad = torch.ones_like(x)
    with pytest.raises(ValueError, match="reaches none"):
        GuardedAGD([x]).step(lambda: bowl(x).detach())


@each
@pytest.mark.skipif(not hasattr(torch.Tensor, "grad_dtype"), reason="a newer torch has it")
@pytest.mark.parametrize(("dtype", "grad_dtype"), [(F32, F64), (F64, F32)])
def test_a_gradient_of_another_dtype(make, dtype, grad_dtype):
    x = leaf(START, dtype)
    x.grad_dtype = grad_dtype
    assert minimize(make([x]), lambda: bowl(x)).loss < 1e-6
    assert x.grad.dtype == grad_dtype


@each
def test_a_numpy_loss_and_a_lazy_module(make):
    model, inputs = nn.LazyLinear(1), torch.randn(9, 2)

    def closure():
        loss = (model(inputs) - inputs[:, :1]).square().mean()
        loss.backward()
        return np.asarray(loss.item())

    counted = Counted(closure)
    report = minimize(make(model.parameters()), counted)
    assert report.loss < 1e-9
    assert report.evaluations == counted.calls
    with pytest.raises(ValueError, match="lazy module that the closure does not run"):
        make([*model.parameters(), *nn.LazyLinear(1).parameters()]).step(closure)


def test_retry_on_written_into_the_group_takes_effect_as_skorch_sets_it():
    x, optimizer = stepped(GuardedQuasiNewton)
    optimizer.param_groups[0]["retry_on"] = ZeroDivisionError
    assert "retry_on" not in optimizer.state_dict()["param_groups"][0]
    closure = Counted(lambda: bowl(x), lambda call, loss: 1 / 0 if call == 2 else loss)
    assert minimize(optimizer, closure).status is Status.CONVERGED


def test_whole_floats_count_as_integers_and_all_unknown_options_are_named():
    assert GuardedAGD([leaf(START)], max_iter=1e2).param_groups[0]["max_iter"] == 100
    with pytest.raises(TypeError, match=r"(?s)option betas.*option eps.*option amsgrad"):
        GuardedAGD([leaf(START)], betas=1, eps=1, amsgrad=True)


@pytest.mark.parametrize("make", [GuardedAGD, GuardedQuasiNewton])
@pytest.mark.parametrize("option", ["full_state_dict", "flatten_optimizer_state_dict"])
@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_the_options_of_distributed_state_dicts(make, option, tmp_path):
    model, options = nn.Linear(2, 2), StateDictOptions(**{option: True})
    source, optimizer = make(model.parameters(), lower=-9), make(model.parameters())
    iterate(source, lambda: bowl(model.weight) + bowl(model.bias), 3)
    dcp.save(get_optimizer_state_dict(model, source, options=options), checkpoint_id=tmp_path)
    saved = get_optimizer_state_dict(model, optimizer, options=options)
    dcp.load(saved, checkpoint_id=tmp_path)
    set_optimizer_state_dict(model, optimizer, saved, options=options)
    assert optimizer.report == source.report
    assert optimizer.param_groups[0]["lower"] == -9


@each
def test_a_large_state_stays_a_snapshot(make):
    x, scales = leaf(torch.ones(150_000)), torch.linspace(1, 99, 150_000)
    optimizer = make([x], max_iter=2, **({} if make is GuardedAGD else {"history_size": 4}))
    optimizer.step(lambda: (scales * x * x).sum())
    first = [t for t in tensors_in(optimizer.state_dict()) if t.numel() >= len(x)]
    assert first
    copies = [tensor.clone() for tensor in first]
    optimizer.step(lambda: (scales * x * x).sum())
    assert all(map(torch.equal, first, copies))


@pytest.mark.skipif(sys.platform != "linux", reason="sets a limit on the address space")
@pytest.mark.slow
def test_a_history_beyond_the_memory_is_refused_by_name():
    script = """if True:
        import resource, torch
        from torch_guarded_agd import GuardedQuasiNewton
        torch.set_num_threads(1)
        resource.setrlimit(resource.RLIMIT_DATA, (3 * 2**30, 3 * 2**30))
        x = torch.ones(10**6, requires_grad=True)
        for size in (10**6, 700):
            try:
                GuardedQuasiNewton([x], history_size=size).step(lambda: x @ x)
            except ValueError as error:
                print(error, bool((x == 1).all()))
    """
    out = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert "history_size=1000000 needs 5,000,000,000,000 bytes" in out
    assert "history_size=700 needs 2,800," in out
    assert out.count("True") == 2


def test_stored_iterates_beyond_the_memory_are_refused_by_name(monkeypatch):
    monkeypatch.setattr(trajectory, "room", lambda device: 1000)
    x = leaf([1.0, 1.0])
    optimizer = GuardedAGD.theory([x], L1=1, L2=1e-6, tol=1e-8, memory="store")
    with pytest.raises(ValueError, match='memory="store" needs'):
        minimize(optimizer, lambda: (x[0] ** 2 + 1e-4 * x[1] ** 2) / 2)


def test_tf32_applies_to_the_closure_and_not_to_the_optimizer(monkeypatch):
    direction, seen = Pairs.direction, set()

    def spy(*args):
        seen.add(("own", torch.backends.cuda.matmul.allow_tf32))
        return direction(*args)

    def closure():
        seen.add(("closure", torch.backends.cuda.matmul.allow_tf32))
        return bowl(x)

    monkeypatch.setattr(Pairs, "direction", spy)
    x, torch.backends.cuda.matmul.allow_tf32 = leaf(START, F32), True
    try:
        GuardedQuasiNewton([x]).step(closure)
        assert torch.backends.cuda.matmul.allow_tf32
    finally:
        torch.backends.cuda.matmul.allow_tf32 = False
    assert seen == {("own", False), ("closure", True)}


def test_long_float32_vectors_are_summed_in_blocks():
    x = torch.full((40_000_000,), 1.1, requires_grad=True)
    space, vector = Space(FlatView([x]), Ranks(False)), x.detach()
    expected = pytest.approx(len(vector) * 1.21, rel=1e-3)
    assert space.dot(vector, vector) == expected
    assert space.project(vector[None], vector).item() == expected
    assert torch.equal(space.combine(vector[None], torch.ones(1)), vector)


@pytest.mark.parametrize("entry", [0, 2**20, -1])
def test_a_closure_that_moves_one_entry_of_a_long_vector_is_noticed(entry):
    x = leaf(torch.ones(2**21 + 3), F32)
    with standalone_run([x], lambda: x.data[entry].clamp_(min=0.5) * 0 + x @ x, None) as run:
        run.oracle.evaluate(run.best.x * 0.75)
        assert not run.oracle.closure_moves
        assert run.oracle.evaluate(run.best.x * 0.25).x[entry] == 0.5
        assert run.oracle.closure_moves
