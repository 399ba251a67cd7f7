"""Making a trace, while a call runs as usual. Nothing here changes what the call does."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.internals import arguments_of, intercepting
from .eager import eagerly
from .trace import Form, Kernel, Number, Trace, Untraceable, Value, flattened, nested

_PLAIN = (Tensor, torch.nn.Parameter)
_INDEXING = ("index", "index_put", "index_put_", "_index_put_impl_")

ARITHMETIC = ("add", "sub", "rsub", "mul", "div")
"""The second argument of these may be a tensor or a number, so compiled code can take it late."""


class _Facts(NamedTuple):
    """About an operation. `written` has the positions and names of the arguments it changes."""

    name: str
    written: list[tuple[int, str]]
    is_view: bool
    is_random: bool
    is_read: bool


class _Entry(NamedTuple):
    """A kernel, and the places of the memory that it makes or changes."""

    kernel: Kernel
    made: list[int]
    written: list[int]


class Tracer:
    """For one call. Tensors are known by their places, in the order in which they appear."""

    def __init__(self) -> None:
        self._entries: list[_Entry] = []
        self._known: dict[int, tuple[Value, weakref.ref[Tensor]]] = {}
        self._bases: list[int] = []  # For each place, that of the tensor whose memory it shows.
        self._inputs: dict[int, Tensor] = {}
        self._refusal, self._has_failed = "", False

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Around the call. A model that has been compiled already runs as plain code."""
        with eagerly(), intercepting(self._run):
            yield

    def trace(self, outputs: Sequence[Tensor]) -> Trace | None:
        """What `outputs` depend on. None if a kernel has raised, which no trace can show."""
        try:
            if self._refusal:
                raise Untraceable(self._refusal)
            return None if self._has_failed else self._pruned([*map(self._value, outputs)])
        finally:
            self._known.clear()

    def _run(self, operation: Any, *args: Any, **kwargs: Any) -> Any:
        if self._refusal:
            return operation(*args, **kwargs)
        facts = _facts(operation)
        if facts.name == "lift_fresh":  # From Python data. The call may go on to change it.
            copy = [self._value(args[0].clone())]
            self._enter(Kernel(torch.ops.aten.clone.default, copy, {}, self._made(args[0], None), None), [])
            return operation(*args)
        given, named = nested(self._value, args), {k: nested(self._value, kwargs[k]) for k in kwargs}
        try:
            result = operation(*args, **kwargs)
        except BaseException:
            self._has_failed = True
            raise
        if facts.is_random and _draws(operation, args, kwargs):
            self._refusal = f"It draws random numbers, in {facts.name}."
        if operation.namespace.endswith(("c10d", "c10d_functional")):
            self._refusal = "It talks to other ranks."
        changed = [given[i] if i < len(given) else named.get(key) for i, key in facts.written]
        if "batch_norm" in facts.name and args[5:6] == (True,):  # Its schema does not say so.
            changed += given[3:5]
        written = [self._bases[own.place] for own in flattened(changed) if own is not None]
        base = self._bases[given[0].place] if facts.is_view else written[0] if written else None
        results = nested(lambda own: self._made(own, base, facts.is_view), result)
        self._enter(Kernel(operation, given, named, results, _seen(facts, args, result)), written)
        return result

    def _enter(self, kernel: Kernel, written: list[int]) -> None:
        made = [own.place for own in flattened(kernel.results) if own is not None]
        self._entries.append(_Entry(kernel, made, written))

    def _value(self, given: Any) -> Any:
        if not isinstance(given, Tensor):
            return given
        if known := self._known.get(id(given)):
            return known[0]
        if type(given) not in _PLAIN or given.layout != torch.strided:
            kind = type(given).__name__ if given.layout == torch.strided else "sparse tensor"
            self._refusal = f"It uses a {kind}, which the compiler does not take."
        value = self._new(given, None)
        self._inputs[value.place] = given
        return value

    def _made(self, result: Any, base: int | None, is_view: bool = False) -> Value | None:
        if not isinstance(result, Tensor):
            return None
        if known := self._known.get(id(result)):  # It has been changed in place.
            return known[0]
        return self._new(result, base if is_view else None)

    def _new(self, tensor: Tensor, base: int | None) -> Value:
        value, known, key = Value(len(self._bases)), self._known, id(tensor)
        self._bases.append(value.place if base is None else base)
        known[key] = value, weakref.ref(tensor, lambda _: known.pop(key, None))
        return value

    def _pruned(self, outputs: list[Value]) -> Trace:
        """Leave out what nothing depends on, such as logging, and number the rest afresh."""
        bases, kept = self._bases, []
        needed = {own.place for own in outputs}
        in_use = {bases[place] for place in needed} | self._inputs.keys()
        for kernel, made, written in reversed(self._entries):
            is_kept = not (needed.isdisjoint(made) and in_use.isdisjoint(written))
            if is_kept or kernel.seen is not None:
                kept.append((kernel, written))
                for own in flattened([kernel.args, *kernel.kwargs.values()]):
                    if type(own) is Value:
                        needed.add(own.place)
                        in_use.add(bases[own.place])

        places: dict[int, Value] = {}
        numbers: list[float] = []

        def renamed(own: Any) -> Any:
            if type(own) is Value:
                return places.setdefault(own.place, Value(len(places)))
            return as_number(own) if type(own) is float else own

        def as_number(own: float) -> Number:
            numbers.append(own)
            return Number(len(numbers) - 1)

        kernels = []
        for (operation, args, kwargs, results, seen), _ in reversed(kept):
            args, kwargs = nested(renamed, args), {k: nested(renamed, kwargs[k]) for k in kwargs}
            if name_of(operation) in ARITHMETIC and type(args[1]) is int:
                args[1] = as_number(args[1])
            kernels.append(Kernel(operation, args, kwargs, nested(renamed, results), seen))
        outputs = nested(renamed, outputs)
        inputs = {place: self._inputs[place] for place in places if place in self._inputs}
        changed = {place for _, written in kept for place in written}
        layouts = [(places[i], t.shape, t.stride(), t.dtype, t.device) for i, t in inputs.items()]
        form = Form(kernels, layouts, [i for i, own in enumerate(inputs) if own in changed], outputs)
        return Trace(form, numbers, [*inputs.values()])


def traced(function: Callable[[], Sequence[Tensor]]) -> Trace:
    """Of one call."""
    with (tracer := Tracer()).watching():
        outputs = function()
    if (trace := tracer.trace(outputs)) is None:
        raise Untraceable("It catches an error of torch, which compiled code would not raise.")
    return trace


@cache
def name_of(operation: Any) -> str:
    """Such as "add", whatever the overload."""
    return operation.overloadpacket.__name__


@cache
def _facts(operation: Any) -> _Facts:
    name, tags = name_of(operation), operation.tags
    written = [(i, key) for i, (key, changes) in enumerate(arguments_of(operation)) if changes]
    is_read = torch.Tag.data_dependent_output in tags
    is_view = operation.is_view or name == "_unsafe_view"
    return _Facts(name, written, is_view, torch.Tag.nondeterministic_seeded in tags, is_read)


def _draws(operation: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> bool:
    """Attention counts as random even with no dropout."""
    named = dict(zip((key for key, _ in arguments_of(operation)), args, strict=False)) | kwargs
    return "attention" not in name_of(operation) or bool(named.get("dropout_p"))


def _seen(facts: _Facts, args: Sequence[Any], result: Any) -> Any:
    """A float that is read is no part of this. If it is used, the next trace has other numbers."""
    if facts.is_read:
        return result if isinstance(result, int) else None
    if facts.name == "_linalg_check_errors":
        return 0
    if facts.name in ("nonzero", "masked_select"):
        return len(result)
    if facts.name in _INDEXING and (facts.name == "index" or args[2].numel() != 1):
        masks = [own for own in args[1] if own is not None and own.dtype == torch.bool]
        return [int(mask.sum()) for mask in masks] or None
    return None
