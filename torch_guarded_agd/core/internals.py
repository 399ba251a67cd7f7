"""Every use of a private part of torch. Each has a plain way round, for a torch that lacks it.

tests/core/test_internals.py fails when the installed torch changes one of them.
"""

from __future__ import annotations

import gc
import math
import sys
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

LBFGS_HELPERS = (
    "_add_grad",
    "_clone_param",
    "_directional_evaluate",
    "_gather_flat_grad",
    "_set_param",
)
"""The methods through which torch.optim.LBFGS steps, and which scripts override."""


def copy_all(targets: list[Tensor], sources: Sequence[Tensor]) -> None:
    """Copy each source into its target, in one launch for each dtype.

    On CUDA, torch 2.6 to 2.10 takes its kernel from the first target, and corrupts other dtypes.
    """
    if len(targets) == 1 or not hasattr(torch, "_foreach_copy_"):
        for target, source in zip(targets, sources, strict=True):
            target.copy_(source)
    elif len(dtypes := {target.dtype for target in targets}) == 1:
        torch._foreach_copy_(targets, list(sources))
    else:
        for dtype in dtypes:
            own = [i for i, target in enumerate(targets) if target.dtype == dtype]
            torch._foreach_copy_([targets[i] for i in own], [sources[i] for i in own])


def joined(tensors: Sequence[Tensor]) -> Tensor:
    """The entries of dense tensors as a new vector, with no loop in Python."""
    if len(tensors) == 1 and tensors[0].dim() == 1:
        return tensors[0].clone()
    if len(tensors) > 1 and hasattr(torch._C._nn, "flatten_dense_tensors"):
        return torch._C._nn.flatten_dense_tensors(list(tensors))
    return torch.cat([tensor if tensor.dim() == 1 else tensor.flatten() for tensor in tensors])


def views_like(vector: Tensor, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
    """The reverse of `joined`: the parts of `vector`, in the shapes of `tensors`.

    torch 2.6 gives the part for an empty tensor another shape.
    """
    is_usual = len(tensors) > 1 and all(map(Tensor.numel, tensors))
    if is_usual and hasattr(torch._C._nn, "unflatten_dense_tensors"):
        return torch._C._nn.unflatten_dense_tensors(vector, list(tensors))
    pieces = vector.split([tensor.numel() for tensor in tensors]) if tensors[1:] else [vector]
    return [p if t.dim() == 1 else p.view_as(t) for p, t in zip(pieces, tensors, strict=True)]


def changes_in_place(tensor: Tensor) -> int:
    """A number that grows with each in-place change. It is always 0 if torch does not tell."""
    return getattr(tensor, "_version", 0)


def leaf_of(node: Any) -> Tensor | None:
    """The tensor whose `.grad` an autograd node fills, if there is one."""
    return None if node.next_functions else getattr(node, "variable", None)


def nodes_made() -> int:
    """How many autograd nodes this thread has made. It is always 0 if torch does not tell."""
    return getattr(torch.autograd, "_get_sequence_nr", int)()


def is_older(node: Any, count: int) -> bool:
    """Whether this node was there when `nodes_made` gave that count."""
    return count > 0 and hasattr(node, "_sequence_nr") and node._sequence_nr() < count


def saved_by(node: Any, names: Sequence[str | None]) -> Callable[[str], Any] | None:
    """Gives what an autograd node has kept under a name. None if it lacks one of these names."""
    if not all(name is None or hasattr(type(node), f"_saved_{name}") for name in names):
        return None
    return lambda name: getattr(node, f"_saved_{name}")


def made_by(node: Any, position: int) -> Tensor | None:
    """A tensor with no data, like that output of an autograd node. None if torch does not tell."""
    try:
        output = node._input_metadata[position]
        return torch.empty(output.shape, dtype=output.dtype, device="meta")
    except (AttributeError, IndexError, RuntimeError):
        return None


def entries_of(node: Any) -> float:
    """How many numbers the outputs of an autograd node hold. Infinite if torch does not tell."""
    try:
        return sum(math.prod(output.shape) for output in node._input_metadata)
    except (AttributeError, RuntimeError):
        return math.inf


def intercepting(handler: Callable[..., Any]) -> AbstractContextManager[Any]:
    """Inside this, `handler(operation, *args, **kwargs)` runs in place of each of torch's kernels.

    That holds in backward passes too. If torch does not allow it, the kernels run as usual.
    """
    try:
        from torch.utils._python_dispatch import TorchDispatchMode
    except ImportError:
        return nullcontext()
    mode = _mode_class(TorchDispatchMode)()
    mode.handler = handler
    return mode


@cache
def _mode_class(base: Any) -> Any:
    class Mode(base):  # type: ignore[misc]
        def __torch_dispatch__(self, op: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
            return self.handler(op, *args, **(kwargs or {}))

    return Mode


def is_compiler_loaded() -> bool:
    """Whether torch's compiler has been imported. If not, nothing has been compiled."""
    return "torch._dynamo" in sys.modules


def collectives() -> int | None:
    """How many collectives this process has begun with other ranks. None if torch does not tell."""
    try:
        from torch.distributed.distributed_c10d import _world

        groups: list[Any] = [group for group in _world.pg_map if group.size() > 1]
        return sum(group._get_sequence_number_for_group() for group in groups)
    except (AttributeError, ImportError, RuntimeError):
        return None


def sharded_modules() -> list[Any]:
    """All modules of this process that `fully_shard` has been applied to."""
    from torch.distributed.fsdp import FSDPModule

    try:
        from torch.distributed._composable_state import _module_state_mapping

        candidates: list[Any] = list(_module_state_mapping)
    except ImportError:
        candidates = gc.get_objects()
    return [module for module in candidates if issubclass(type(module), FSDPModule)]


def compute_dtypes(module: Any) -> set[torch.dtype]:
    """The dtypes that a module of FSDP2 casts its parameters to."""
    try:
        return {module._get_fsdp_state()._mp_policy.param_dtype} - {None}
    except AttributeError:
        module.unshard()
        dtypes = {param.dtype for param in module.parameters() if param.is_floating_point()}
        module.reshard()
        return dtypes


def register_mapping(cls: type[dict[str, Any]]) -> bool:
    """Let torch look for tensors inside a subclass of dict, and say whether that has worked."""
    try:
        from torch.utils._pytree import MappingKey, register_pytree_node

        register_pytree_node(
            cls,
            lambda mapping: (list(mapping.values()), list(mapping)),
            lambda values, keys: dict(zip(keys, values, strict=True)),
            flatten_with_keys_fn=lambda m: ([(MappingKey(key), m[key]) for key in m], list(m)),
        )
    except (ImportError, TypeError):
        return False
    return True


def arguments_of(operation: Any) -> list[tuple[str, bool]]:
    """For each argument of a kernel: its name, and whether the kernel changes it."""
    arguments = operation._schema.arguments
    return [(own.name, bool(own.alias_info and own.alias_info.is_write)) for own in arguments]


Code = Callable[[list[Tensor]], Sequence[Tensor]]
"""Compiled code. It may empty the list of its inputs."""

_INDUCTOR = {
    "cpp.vec_isa_ok": True,  # Trying each vector extension in a new process takes 15 seconds.
    "fx_graph_cache": False,  # Its key takes seconds to compute. Traces have a quicker key.
}


def inductor_folder() -> str:
    """Where torch keeps compiled code."""
    from torch._inductor.runtime.runtime_utils import cache_dir  # type: ignore[attr-defined]

    return cache_dir()


def inductor_code(
    function: Callable[..., list[Tensor]],
    inputs: Sequence[Tensor],
    device: torch.device,
    rewrite: Callable[[torch.fx.Graph], torch.fx.Graph],
) -> tuple[Code, str | None]:
    """A pure function compiled for such inputs. For a CPU, also a file for `load_inductor_code`.

    `rewrite` gets the graph once it has only simple operations, and none twice. This raises if
    torch has changed, or lacks a C++ compiler. The way round is to run eagerly.
    """
    from torch._functorch.compile_utils import fx_graph_cse
    from torch._inductor.compile_fx import compile_fx, compile_fx_inner
    from torch.fx.experimental.proxy_tensor import make_fx

    made: list[Any] = []

    def without_repeats(module: Any, *args: Any, **kwargs: Any) -> Any:
        graph = rewrite(fx_graph_cse(module.graph))
        [*graph.nodes][-1].meta = [*module.graph.nodes][-1].meta
        module.graph = graph
        made.append(compile_fx_inner(module, *args, **kwargs))
        return made[-1]

    options = _INDUCTOR if device.type == "cpu" else {"triton.cudagraphs": device.type == "cuda"}
    module = make_fx(function, tracing_mode="fake")(*inputs)
    wrapped: Any = compile_fx(module, inputs, without_repeats, options)
    if device.type != "cpu" or len(made) != 1 or made[0].constants:
        return lambda given: wrapped(*given), None
    # The wrappers do nothing for a pure function, and take longer than a small one does.
    return made[0].current_callable, made[0].current_callable.__globals__["__file__"]


def load_inductor_code(file: str) -> Code:
    """The code that `inductor_code` wrote to `file` in an earlier process."""
    from torch._inductor import codecache, config

    with config.patch(_INDUCTOR):
        return codecache.PyCodeCache.load_by_key_path(Path(file).stem, file).call
