"""What each of two gloo ranks runs for `test_distributed.py`. Results go to a file per rank."""

import copy
import itertools
import math
import sys
import warnings
from datetime import timedelta
from functools import partial
from pathlib import Path
from unittest.mock import patch

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard
from torch.nn.parallel import DistributedDataParallel

from tests.helpers import F64, Counted, iterate, leaf, tensors_in
from torch_guarded_agd import (
    LBFGS,
    Constrained,
    GuardedAGD,
    GuardedGaussNewton,
    GuardedQuasiNewton,
    classic,
    covariance,
    full_batch,
    lowest_curvature,
    minimize,
)
from torch_guarded_agd.lbfgs import plan

METHODS = {
    "agd": GuardedAGD,
    "quasi-newton": partial(GuardedQuasiNewton, history_size=8),
    "paper": GuardedAGD.paper,
    "newton": classic.Newton,
    "newton-cg": classic.NewtonCG,
}
FSDP_RUNS = hasattr(torch.cpu.Stream, "record_event")
"""Older versions of torch cannot run FSDP2 on a CPU."""
RESIDUAL_FITS = [(2, 30, None), (9, 40, None), (9, 150, None), (12, 400, 600_000)]
"""Widths, rows and `max_memory` that are solved by QR, by JJᵀ, by JᵀJ and by a sketch."""
ITERATIONS = {"newton": 2, "newton-cg": 4}
_generator = torch.Generator().manual_seed(1)
INPUTS = torch.randn(22, 2, generator=_generator, dtype=F64)
TARGETS = INPUTS.prod(dim=1, keepdim=True).sin()


def network():
    """Its layers shard unevenly over two ranks, and the last leaves one rank nothing."""
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 1)).double()


def wrapped(wrapper):
    if wrapper == "ddp":
        return DistributedDataParallel(network())
    return fully_shard(network(), mesh=init_device_mesh("cpu", (2,)))


def loss_on(model, rows):
    return (model(INPUTS[rows]) - TARGETS[rows]).square().mean()


def local_closure(model):
    def closure():
        loss = loss_on(model, slice(dist.get_rank(), None, 2))
        loss.backward()
        return loss

    return Counted(closure)


def outcome(model, optimizer, closure=None):
    whole = [p.full_tensor() if hasattr(p, "full_tensor") else p for p in model.parameters()]
    return {
        "x": torch.cat([p.detach().flatten() for p in whole]),
        "calls": closure.calls if closure else optimizer.report.evaluations,
        "loss": optimizer.report.loss,
        "widths": {t.shape[-1] for t in tensors_in(optimizer.state_dict()) if t.dtype == F64},
    }


def plain(wrapper, method):
    model = wrapped(wrapper)
    optimizer, closure = METHODS[method](model.parameters()), local_closure(model)
    iterate(optimizer, closure, ITERATIONS.get(method, 15))
    return outcome(model, optimizer, closure)


def faulty(model, rows, kind, active=True):
    """A closure that fails at its fourth call, and leaves `backward` to the optimizer."""

    def fault(call, loss):
        if call != 4 or not active:
            return loss
        if kind == "cholesky":
            raise torch.linalg.LinAlgError("not positive definite")
        return loss * math.nan

    return Counted(lambda: loss_on(model, rows), fault)


def one_rank_fails(wrapper, kind):
    model, rank = wrapped(wrapper), dist.get_rank()
    optimizer = GuardedQuasiNewton(model.parameters())
    closure = faulty(model, slice(rank, None, 2), kind, active=rank == 1)
    iterate(optimizer, closure, 10)
    return outcome(model, optimizer, closure)


def unequal_chunks(wrapper):
    """Rank 0 has 15 rows and rank 1 has 7. FSDP2 needs them in as many chunks."""
    model, reductions = wrapped(wrapper), []
    rows = torch.arange(22).split(15)[dist.get_rank()]
    if wrapper == "ddp":

        def count(_, bucket):
            reductions.append(1)
            work = dist.all_reduce(bucket.buffer().div_(2), async_op=True)
            return work.get_future().then(lambda future: future.value()[0])

        model.register_comm_hook(None, count)
    chunks = rows.split(4) if wrapper == "ddp" else rows.tensor_split(2)
    optimizer = GuardedQuasiNewton(model.parameters())
    iterate(optimizer, full_batch(partial(loss_on, model), chunks, model=model), 10)
    return outcome(model, optimizer) | {"reductions": len(reductions)}


def checkpointed(wrapper, keys, folder):
    options = StateDictOptions(flatten_optimizer_state_dict=keys == "flat")
    folder /= f"{wrapper}-{keys}"

    def state():
        both = get_state_dict(model, optimizer, options=options)
        return dict(zip(("model", "optimizer"), both, strict=True))

    model = wrapped(wrapper)
    optimizer = METHODS["quasi-newton"](model.parameters())
    iterate(optimizer, local_closure(model), 9)
    dcp.save(state(), checkpoint_id=folder)

    model = wrapped(wrapper)
    optimizer = METHODS["quasi-newton"](model.parameters())
    dcp.load(saved := state(), checkpoint_id=folder)
    set_state_dict(
        model,
        optimizer,
        model_state_dict=saved["model"],
        optim_state_dict=saved["optimizer"],
        options=options,
    )
    iterate(optimizer, local_closure(model), 6)
    return outcome(model, optimizer)


def random_directions(wrapper, method):
    """From all-zero weights, which is a saddle once the last bias has settled."""
    model = wrapped(wrapper)
    for param in model.parameters():
        nn.init.zeros_(param)
    make = {"lanczos": partial(GuardedQuasiNewton, second_order=True), "noise": classic.PerturbedGD}
    optimizer = make[method](model.parameters(), tol=1e-4)
    start = minimize(optimizer, local_closure(model), max_evals=1).loss
    minimize(optimizer, local_closure(model), max_evals=250)
    return outcome(model, optimizer) | {"start": start}


def separate_problems():
    x, target = leaf([0.0]), 1.0 + dist.get_rank()
    try:
        minimize(GuardedAGD([x]), lambda: (x - target).cosh().sum())
        refusal = ""
    except ValueError as error:
        refusal = str(error)
    ends = []
    for group in (False, dist.new_subgroups(1)[0]):
        x = leaf([0.0])
        minimize(GuardedAGD([x], process_group=group), lambda x=x: (x - target).cosh().sum())
        ends.append(x.item())
    return {"refusal": refusal, "ends": ends}


def raises_before_backward():
    model = wrapped("ddp")
    inner = local_closure(model)

    def closure():
        if inner.calls == 2:
            raise torch.linalg.LinAlgError("not positive definite")
        return inner()

    try:
        minimize(GuardedAGD(model.parameters()), closure)
    except RuntimeError as error:
        return str(error)


BOUNDS = {"lower": -0.4, "upper": 0.5}


def bounded(model, closure, method):
    """The first layer's weights have a bound for each entry."""
    first, *rest = model.parameters()
    groups = [{"params": [first], "upper": torch.linspace(0, 0.6, 6).view(3, 2)}, {"params": rest}]
    optimizer = METHODS[method](groups, **BOUNDS)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Some parameters are outside")
        report = iterate(optimizer, closure, 12)
    return outcome(model, optimizer, closure) | {"active": report.active_bounds}


def with_bounds(wrapper, method):
    model = wrapped(wrapper)
    return bounded(model, local_closure(model), method)


def kept_gathered(how):
    """FSDP2 keeps a gathered copy of the parameters between calls."""
    model = wrapped("fsdp")
    if how == "no reshard":
        model.set_reshard_after_backward(False)

    def validate(report):
        with torch.no_grad():
            model(INPUTS)
        return report.iterations == 15

    optimizer, closure = METHODS["agd"](model.parameters()), local_closure(model)
    if how == "validation":
        minimize(optimizer, closure, callback=validate)
    else:
        iterate(optimizer, closure, 15)
    model.reshard()
    return outcome(model, optimizer, closure)


def one_shard():
    mesh = init_device_mesh("cpu", (2, 1), mesh_dim_names=("jobs", "shards"))["shards"]
    model, group = fully_shard(network(), mesh=mesh), mesh.get_group()
    value, _ = lowest_curvature(
        model.parameters(), lambda: loss_on(model, slice(None)), process_group=group
    )
    optimizer = GuardedQuasiNewton(model.parameters(), process_group=group)
    try:
        iterate(optimizer, faulty(model, slice(None), "cholesky"), 10)
    except RuntimeError as error:
        return value, str(error)


def bfloat16_compute():
    policy = MixedPrecisionPolicy(torch.bfloat16, torch.float32, torch.float32)
    model = fully_shard(network().float(), mesh=init_device_mesh("cpu", (2,)), mp_policy=policy)
    return minimize(GuardedQuasiNewton(model.parameters()), local_closure(model)).status.name


def many_parameters():
    torch.manual_seed(0)
    x = leaf(torch.rand(6_300_000) + 1, torch.float32)
    optimizer = GuardedAGD([x], precondition=False, process_group=dist.group.WORLD)
    minimize(optimizer, lambda: x.square().mean(), max_evals=1)
    return copy.deepcopy(optimizer).report.evaluations


def infinity_in_float32():
    model = DistributedDataParallel(network().float())
    closure = Counted(
        lambda: (model(INPUTS.float()) - TARGETS.float()).square().mean(),
        lambda call, loss: math.inf if (call, dist.get_rank()) == (3, 1) else loss,
    )
    optimizer = GuardedQuasiNewton(model.parameters())
    iterate(optimizer, closure, 5)
    return outcome(model, optimizer, closure)


def static_graph():
    model = DistributedDataParallel(network(), static_graph=True)
    chunks = torch.arange(22).split(15)[dist.get_rank()].split(8)
    optimizer = GuardedQuasiNewton(model.parameters())
    iterate(optimizer, full_batch(partial(loss_on, model), chunks, model=model), 10)
    return outcome(model, optimizer)


def raises_before_the_buffers():
    model = DistributedDataParallel(nn.Sequential(network(), nn.BatchNorm1d(1).double()))
    calls = itertools.count(1)

    def closure():
        if next(calls) == 3:
            raise torch.linalg.LinAlgError("not positive definite")
        return loss_on(model, slice(None))

    try:
        minimize(GuardedAGD(model.parameters()), closure)
    except RuntimeError as error:
        return str(error)


def validated(wrapper):
    """The ranks differ in their terms, their validation errors and their clocks."""
    model, rank = wrapped(wrapper), dist.get_rank()
    optimizer, loss = GuardedQuasiNewton(model.parameters(), weight_decay=0.1), local_closure(model)
    report = minimize(
        optimizer,
        lambda: (loss(), {"rank": rank}),
        validate=lambda: (optimizer.report.iterations - 2 - 4 * rank) ** 2,
        patience=3,
    )
    result = outcome(model, optimizer)
    timed = minimize(optimizer, loss, max_time=1e-9 if rank else 1e9)
    return result | {"validated": report, "timed": timed}


def residual_fit(width, count, max_memory, share=slice(None), wrap=lambda model: model):
    """With three Jacobians. On two ranks the loss is half that of all rows, so it is doubled."""
    torch.manual_seed(0)
    layers = nn.Linear(2, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 1)
    model, x = wrap(nn.Sequential(*layers).double()), torch.randn(count, 2, dtype=F64)[share]
    scale = 1 if len(x) == count else 2**0.5
    optimizer = GuardedGaussNewton(model.parameters(), weight_decay=1e-3, max_memory=max_memory)

    def closure():
        return scale * (model(x)[:, 0] - x.prod(1).sin())

    minimize(optimizer, closure, max_evals=1)
    # The first hundred quasi-Newton steps would blow up the rounding of the ranks' sums.
    optimizer._keeper.driver.method.cheap.uses_jacobian = True
    minimize(optimizer, closure, callback=lambda report: report.jacobians == 3)
    return outcome(model, optimizer)


def gauss_newton(width, count, max_memory):
    share = [slice(count // 3), slice(count // 3, None)][dist.get_rank()]
    return residual_fit(width, count, max_memory, share, DistributedDataParallel)


class Operator(nn.ModuleList):
    def __init__(self):
        super().__init__(nn.Sequential(nn.Linear(9, 9), nn.Tanh(), nn.Linear(9, 6)) for _ in "bt")

    def forward(self, a, y):
        return self[0](a) @ self[1](y).T


def operator_fit(share=slice(None), wrap=lambda model: model):
    """One sketched step for a branch and a trunk, whose functions the ranks share out."""
    torch.manual_seed(0)
    model, a, y = wrap(Operator().double()), torch.randn(90, 9, dtype=F64), torch.randn(40, 9)
    scale = 1 if len(a[share]) == len(a) else 2**0.5
    optimizer = GuardedGaussNewton(model.parameters(), max_memory=600_000)

    def closure():
        return scale * (model(a[share], y.double()) - (a[share] @ y.double().T).tanh())

    report = minimize(optimizer, closure, callback=lambda report: report.jacobians == 1)
    assert report.jacobian_way == "graph"
    return outcome(model, optimizer)


def shared_operator():
    return operator_fit([slice(30), slice(30, None)][dist.get_rank()], DistributedDataParallel)


def line_errors(share=slice(None), wrap=lambda model: model):
    line = wrap(nn.Linear(2, 1).double())
    minimize(GuardedGaussNewton(line.parameters()), lambda: line(INPUTS[share]) - TARGETS[share])
    closures = [lambda: line(INPUTS[share]) - TARGETS[share]] * 2
    closures.append(lambda: closures[0]().square().sum())
    options = [{}, {"absolute_sigma": True}, {}]
    pairs = zip(closures, options, strict=True)
    return [covariance(line.parameters(), closure, **own).matrix for closure, own in pairs]


def shared_covariance():
    return line_errors([slice(7), slice(7, None)][dist.get_rank()], DistributedDataParallel)


def constrained_line(share=slice(None), wrap=lambda model: model, make=GuardedQuasiNewton):
    """Each rank limits its own outputs, and all ask the same of the weights."""
    torch.manual_seed(0)
    inner, scale = nn.Linear(2, 1).double(), 1 if share == slice(None) else 2**0.5
    line, optimizer = wrap(inner), make(inner.parameters())

    def closure():
        r = scale * ((outputs := line(INPUTS[share])) - 1 - INPUTS[share, :1])
        loss = r if make is GuardedGaussNewton else r.square().sum()
        return Constrained(loss, zero=inner.weight.sum() - 0.5, nonnegative=1.5 - outputs)

    minimize(optimizer, closure, max_evals=40)
    if share != slice(None):  # As after a restart, where all ranks read the first rank's file.
        states = [optimizer.state_dict()]
        dist.broadcast_object_list(states)
        optimizer.load_state_dict(states[0])
    report = minimize(optimizer, closure)
    return outcome(inner, optimizer) | {"report": report}


def shared_constraints(name):
    make = {"quasi-newton": GuardedQuasiNewton, "gauss-newton": GuardedGaussNewton}[name]
    share = [slice(7), slice(7, None)][dist.get_rank()]
    return constrained_line(share, DistributedDataParallel, make)


def sparse_under_ddp():
    torch.manual_seed(0)
    table, rows = DistributedDataParallel(nn.Embedding(600, 2)), torch.arange(600)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        optimizer = GuardedGaussNewton(table.parameters())
        report = minimize(optimizer, lambda: table(rows[dist.get_rank() :: 2]) - 1, max_evals=9)
    return [str(warning.message) for warning in caught], report.loss


def sharded_gauss_newton():
    model = wrapped("fsdp")
    try:
        GuardedGaussNewton(model.parameters()).step(lambda: model(INPUTS))
    except ValueError as error:
        return str(error)


def lbfgs_steps(model, closure):
    optimizer = LBFGS(model.parameters(), max_iter=5)
    for _ in range(3):
        optimizer.step(closure)
    return outcome(model, optimizer, closure)


def lbfgs_together(wrapper):
    """With "by hand", the script averages the gradients itself."""
    model = network() if wrapper == "by hand" else wrapped(wrapper)
    inner = local_closure(model)

    def closure():
        loss = inner()
        for param in model.parameters() if wrapper == "by hand" else ():
            dist.all_reduce(param.grad.div_(2))
        return loss

    return lbfgs_steps(model, Counted(closure))


def lbfgs_on_rank_0():
    model = wrapped("ddp").module
    closure = Counted(lambda: loss_on(model, slice(None)))
    result = lbfgs_steps(model, closure) if dist.get_rank() == 0 else None
    dist.barrier()
    return result


def unequal_memory():
    model = wrapped("ddp")
    optimizer = LBFGS(model.parameters())
    with patch.object(plan, "room", lambda _: 4 * 13 * 8 * (6 + 20 * dist.get_rank())):
        optimizer.step(local_closure(model))
    return len(optimizer._keeper.driver.method.cheap.pairs.rows)


class First(nn.Sequential):
    """torch.compile skips the `forward` of its own modules."""

    def forward(self, x):
        return self[0](x)


def compilations(wrapper):
    graphs, inner = [], network()
    torch.compiler.reset()
    inner[0] = First(inner[0])
    inner[0].compile(backend=lambda graph, _: graphs.append(graph) or graph, fullgraph=True)
    if wrapper == "ddp":
        model = DistributedDataParallel(inner)
    else:
        model = fully_shard(inner, mesh=init_device_mesh("cpu", (2,)))
    optimizer, closure, counts = (
        GuardedAGD(model.parameters(), max_iter=2),
        local_closure(model),
        [],
    )
    with torch._dynamo.config.patch(optimize_ddp=False):
        closure()
        for _ in range(4):
            counts.append(len(graphs))
            optimizer.step(closure)
    return counts


def asked_to_compile():
    model = wrapped("ddp")
    optimizer, closure = GuardedAGD(model.parameters(), compile=True), local_closure(model)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        iterate(optimizer, closure, 15)
    notes = [optimizer.report.compile_note in str(own.message) for own in caught]
    return outcome(model, optimizer, closure) | {
        "note": optimizer.report.compile_note,
        "warned": notes,
    }


def main(rank, folder):
    torch.set_num_threads(1)
    store = f"file://{folder / 'store'}"
    dist.init_process_group("gloo", store, timedelta(seconds=30), world_size=2, rank=rank)
    warnings.filterwarnings("error", "The closure is random")
    scenarios = [(separate_problems,), (one_rank_fails, "ddp", "cholesky")]
    for wrapper in ("ddp", "fsdp") if FSDP_RUNS else ("ddp",):
        scenarios += [(plain, wrapper, method) for method in METHODS]
        scenarios += [(random_directions, wrapper, method) for method in ("lanczos", "noise")]
        scenarios += [(one_rank_fails, wrapper, "nan"), (unequal_chunks, wrapper)]
        scenarios += [(validated, wrapper), (lbfgs_together, wrapper), (compilations, wrapper)]
        scenarios += [(checkpointed, wrapper, keys, folder) for keys in ("nested", "flat")]
        scenarios += [(with_bounds, wrapper, method) for method in ("agd", "quasi-newton")]
    if FSDP_RUNS:
        scenarios += [(kept_gathered, "validation"), (kept_gathered, "no reshard")]
        scenarios += [(one_shard,), (bfloat16_compute,), (sharded_gauss_newton,)]
    scenarios += [(gauss_newton, *size) for size in RESIDUAL_FITS] + [(shared_covariance,)]
    scenarios += [(lbfgs_together, "by hand"), (lbfgs_on_rank_0,), (unequal_memory,)]
    scenarios += [
        (many_parameters,),
        (infinity_in_float32,),
        (shared_operator,),
        (sparse_under_ddp,),
    ]
    scenarios += [(shared_constraints, name) for name in ("quasi-newton", "gauss-newton")]
    scenarios += [(asked_to_compile,), (static_graph,), (raises_before_the_buffers,)]
    results = {}
    for scenario, *arguments in [*scenarios, (raises_before_backward,)]:
        key = (scenario.__name__, *(argument for argument in arguments if argument != folder))
        results[key] = scenario(*arguments)

    model = wrapped("ddp")
    minimize(GuardedAGD(model.parameters()), local_closure(model), max_evals=3, progress=True)
    torch.save(results, folder / f"{rank}.pt")
    del model
    barrier = dist.barrier(async_op=True)  # Kept, or torch 2.6 can hang. See docs/scaling.md.
    barrier.wait()
    dist.destroy_process_group()


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
