"""A trace as a pure function of tensors, which is what the compiler gets."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .lowering import LOWERED
from .trace import Form, Kernel, Number, Slot, flattened, nested
from .tracer import ARITHMETIC, name_of

_ALONG_AN_AXIS = (
    *("index_select", "index_add", "index_copy", "index_fill", "index_reduce"),
    *("gather", "scatter", "scatter_add", "scatter_reduce"),
)
_BY_ONE_INDEX: dict[str, Callable[[list[Any]], tuple[int, int]]] = {
    "embedding": lambda args: (0, len(args[0])),
    "embedding_dense_backward": lambda args: (0, args[2]),
    "take": lambda args: (-args[0].numel(), args[0].numel()),
    "put": lambda args: (-args[0].numel(), args[0].numel()),
}
"""For each, the lowest index and the size."""


def replay(form: Form, numbers: Sequence[Any], inputs: Sequence[Tensor]) -> list[Tensor]:
    """The outputs, then the new values of the changed inputs, and last whether all that holds.

    Each of the `numbers` is a Python number, or a tensor if it is only used in arithmetic.
    """
    values = {layout[0]: tensor for layout, tensor in zip(form.inputs, inputs, strict=True)}
    changed = [form.inputs[i][0] for i in form.changed]
    values |= {place: values[place].clone() for place in changed}
    given, conditions = {*values}, list[Tensor]()

    def filled(own: Any) -> Any:
        return values[own] if type(own) is Slot else numbers[own[0]] if type(own) is Number else own

    for kernel in form.kernels:
        args = nested(filled, kernel.args)
        kwargs = {key: nested(filled, own) for key, own in kernel.kwargs.items()}
        _keep_indices_inside(kernel, args, given, conditions)
        if kernel.seen is not None:
            results = _as_seen(kernel, args, kwargs, conditions)
        elif any(type(own) is Number for own in kernel.args[1:2]) and isinstance(args[1], Tensor):
            results = _with_late_number(kernel, args, kwargs)
        else:
            results = LOWERED.get(kernel.operation, kernel.operation)(*args, **kwargs)
        for place, result in zip(flattened(kernel.results), _listed(results), strict=False):
            values[place] = result
    outputs = [values[place] for place in (*form.outputs, *changed)]
    holds = [own.all().to(outputs[0].device) for own in conditions]
    return [*(own.clone() for own in outputs), *([torch.stack(holds).all()] if holds else [])]


def late_numbers(form: Form) -> set[int]:
    """The numbers that `replay` can take as tensors."""
    kernels = (own for own in form.kernels if name_of(own.operation) in ARITHMETIC)
    plain = (own.args[1] for own in kernels if own.kwargs.keys() <= {"alpha"})
    return {own.number for own in plain if type(own) is Number}


def _listed(results: Any) -> Sequence[Any]:
    return flattened([*results]) if isinstance(results, tuple) else flattened(results)


def _keep_indices_inside(
    kernel: Kernel, args: list[Any], given: set[Slot], conditions: list[Any]
) -> None:
    """On several threads, compiled code ends the process if an index is out of range.

    So one that is computed, and not `given`, is clamped. The results hold on the condition that
    this has changed no index.
    """

    def inside(slot: Slot, index: Tensor, low: int, size: int) -> Tensor:
        if slot in given or index.dtype not in (torch.int32, torch.int64) or not size:
            return index
        conditions.append((clamped := index.clamp(low, size - 1)) == index)
        return clamped

    name, slots = name_of(kernel.operation).strip("_"), kernel.args
    if name in _ALONG_AN_AXIS and args[0].dim():
        args[2] = inside(slots[2], args[2], 0, args[0].shape[args[1]])
    elif name in _BY_ONE_INDEX:
        args[1] = inside(slots[1], args[1], *_BY_ONE_INDEX[name](args))
    elif name in ("index", "index_put", "index_put_impl"):
        axis = 0
        for i, index in enumerate(args[1]):
            if index is not None:
                args[1][i] = inside(slots[1][i], index, -args[0].shape[axis], args[0].shape[axis])
            axis += index.dim() if index is not None and index.dtype == torch.bool else 1


def _with_late_number(kernel: Kernel, args: list[Any], kwargs: dict[str, Any]) -> Tensor:
    """A tensor with no axis could widen the result's dtype, which a Python number never does."""
    first, number, *rest = args
    dtype = torch.result_type(first, 1.0 if number.is_floating_point() else 1)
    kwargs = kwargs | dict(zip(["alpha"], rest, strict=False))
    return kernel.operation.overloadpacket.Tensor(first, number.to(dtype), **kwargs)


def _as_seen(kernel: Kernel, args: list[Any], kwargs: dict[str, Any], conditions: list[Any]) -> Any:
    """Run a kernel on the condition that Python would learn the same from it again."""
    name, seen = name_of(kernel.operation), kernel.seen

    def places(mask: Tensor, count: int) -> Tensor:
        conditions.append((mask != 0).sum() == count)
        return torch.nonzero_static(mask, size=count, fill_value=0)

    if name == "nonzero":
        return places(args[0], seen)
    if name == "masked_select":
        source, mask = torch.broadcast_tensors(*args)
        return source[places(mask, seen).unbind(1)]
    if isinstance(seen, list):
        counts, indices = iter(seen), list[Any]()
        for own in args[1]:
            is_mask = own is not None and own.dtype == torch.bool
            indices += places(own, next(counts)).unbind(1) if is_mask else [own]
        return kernel.operation(args[0], indices, *args[2:], **kwargs)
    if name in ("equal", "allclose"):
        same = args[0] == args[1] if name == "equal" else torch.isclose(*args, **kwargs)
        conditions.append(same.all() == seen)
    else:
        conditions.append(args[0] == seen)
    return None
