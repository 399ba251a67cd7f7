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
from ..core.vectors.capacity import room
from .eager import eagerly
from .reads import Exports, Read
from .trace import Form, Kernel, Number, Slot, Trace, Untraceable, flattened, memory_of, nested

_PLAIN = (Tensor, torch.nn.Parameter)
_COPIES = ("clone", "_to_copy")
_INDEXING = ("index", "index_put", "index_put_", "_index_put_impl_")

ARITHMETIC = ("add", "sub", "rsub", "mul", "div")
"""The second argument of these may be a tensor or a number, so compiled code can take it late."""


CATCHES_ERRORS = "It catches an error of torch, which compiled code would not raise."

_MEMORY_SHARE = 0.25
"""A trace keeps its inputs alive. They may take this share of the memory, and at least a GiB."""


class _Facts(NamedTuple):
    """About an operation. `written` has the positions and names of the arguments it changes."""

    name: str
    written: list[tuple[int, str]]
    is_view: bool
    is_random: bool
    is_collective: bool
    is_read: bool


class Tracer:
    """For one call. Tensors are known by their places, in the order in which they appear."""

    def __init__(self) -> None:
        self._entries: list[tuple[Kernel, list[int]]] = []  # Each with the bases that it changes.
        self._known: dict[int, tuple[Slot, weakref.ref[Tensor]]] = {}
        self._bases: list[int] = []  # For each place, that of the tensor whose memory it shows.
        self._inputs: dict[int, Tensor] = {}
        self._reads: list[Read] = []
        self._refusal, self._has_failed, self._bytes = "", False, 0

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Around the call. A model that has been compiled already runs as plain code."""
        with eagerly(), intercepting(self._run), Exports(self._read):
            yield

    def trace(
        self,
        outputs: Sequence[Tensor],
        moving: Sequence[Tensor],
        may_be_read: Sequence[Tensor] = (),
    ) -> Trace | None:
        """What `outputs` depend on. None if a kernel has raised, which no trace can show.

        Of the floats that depend on the `moving` tensors, only those that `may_be_read` may be.
        """
        try:
            if self._refusal or not self._entries:
                raise Untraceable(self._refusal or "This version of torch cannot trace it.")
            if self._reads:
                self._refuse_reads(moving, may_be_read)
            return None if self._has_failed else self._pruned([*map(self._value, outputs)])
        finally:
            self._known.clear()

    def _run(self, operation: Any, *args: Any, **kwargs: Any) -> Any:
        try:
            result = operation(*args, **kwargs)
        except BaseException:
            self._has_failed = True
            raise
        try:
            if not self._refusal:
                self._enter(operation, args, kwargs, result)
        except Exception as error:  # The call itself must go on.
            self._refusal = f"{operation} cannot be traced ({type(error).__name__}: {error})."
        return result

    def _enter(self, operation: Any, args: Any, kwargs: dict[str, Any], result: Any) -> None:
        facts = _facts(operation)
        if facts.name == "lift_fresh":  # From Python data. The call may go on to change it.
            source, made = [self._value(args[0].clone())], self._new(result, None)
            self._entries.append((Kernel(torch.ops.aten.clone.default, source, {}, made, None), []))
            return
        given = nested(self._value, args)
        named = {k: nested(self._value, kwargs[k]) for k in kwargs}
        if facts.is_random and _draws(operation, args, kwargs):
            self._refusal = f"It draws random numbers, in {facts.name}."
        if facts.is_collective:
            self._refusal = "It talks to other ranks."
        if facts.is_read and not isinstance(result, int):
            self._read(args[0])
        changed = [given[i] if i < len(given) else named.get(key) for i, key in facts.written]
        if "batch_norm" in facts.name and len(args) > 5 and args[5] is True:
            changed += given[3:5]  # The running statistics. The schema does not say so.
        written = [self._bases[own.place] for own in flattened(changed) if own]
        base = self._bases[given[0].place] if facts.is_view and type(given[0]) is Slot else None
        results = nested(lambda own: self._made(own, base), result)
        kernel = Kernel(operation, given, named, results, _seen(facts, args, result))
        self._entries.append((kernel, written))

    def _read(self, tensor: Tensor) -> None:
        self._reads.append(Read.here(self._bases[self._value(tensor).place]))

    def _refuse_reads(self, moving: Sequence[Tensor], harmless: Sequence[Tensor]) -> None:
        """Python may have branched on such a float, and no compiled call could test that."""
        bases, memory = self._bases, set(map(memory_of, moving))
        moves = {place for place, own in self._inputs.items() if memory_of(own) in memory}
        allowed = {bases[self._value(own).place] for own in harmless}
        for kernel, written in self._entries:
            sources = {bases[place] for place in kernel.places_read()}
            made = [bases[place] for place in kernel.places_made()]
            if sources & moves:
                moves.update(made + written)
            if sources <= allowed and name_of(kernel.operation) in _COPIES:
                allowed.update(made)
        for read in self._reads:
            if read.place in moves - allowed:
                raise Untraceable(str(read))

    def _value(self, given: Any) -> Any:
        if known := self._known.get(id(given)):
            return known[0]
        if not isinstance(given, Tensor):
            return given
        value = self._new(given, None)
        if type(given) not in _PLAIN or given.layout != torch.strided:
            kind = type(given).__name__ if given.layout == torch.strided else "sparse tensor"
            self._refusal = f"It uses a {kind}, which the compiler does not take."
            return value
        self._inputs[value.place], self._bytes = given, self._bytes + given.nbytes
        if self._bytes > 2**30 and self._bytes > _MEMORY_SHARE * room(given.device):
            self._refusal, self._inputs = "Its data are too large to be held all at once.", {}
        return value

    def _made(self, result: Any, base: int | None) -> Slot | None:
        if known := self._known.get(id(result)):  # It has been changed in place.
            return known[0]
        return self._new(result, base) if isinstance(result, Tensor) else None

    def _new(self, tensor: Tensor, base: int | None) -> Slot:
        value, known, key = Slot(len(self._bases)), self._known, id(tensor)
        self._bases.append(value.place if base is None else base)
        known[key] = value, weakref.ref(tensor, lambda _: known.pop(key, None))
        return value

    def _pruned(self, outputs: list[Slot]) -> Trace:
        """Leave out what nothing depends on, such as logging, and number the rest afresh."""
        bases, kept = self._bases, []
        needed = {own.place for own in outputs}
        in_use = {bases[place] for place in needed} | self._inputs.keys()
        for kernel, written in reversed(self._entries):
            is_kept = not (needed.isdisjoint(kernel.places_made()) and in_use.isdisjoint(written))
            if is_kept or kernel.seen is not None:
                kept.append((kernel, written))
                for place in kernel.places_read():
                    needed.add(place)
                    in_use.add(bases[place])

        places: dict[int, Slot] = {}
        numbers: list[float] = []

        def renamed(own: Any) -> Any:
            if type(own) is Slot:
                return places.get(own.place) or places.setdefault(own.place, Slot(len(places)))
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
        form = Form(
            kernels, layouts, [i for i, own in enumerate(inputs) if own in changed], outputs
        )
        return Trace(form, numbers, [*inputs.values()])


def traced(function: Callable[[], Sequence[Tensor]], moving: Sequence[Tensor] = ()) -> Trace:
    """The trace of one call. See `Tracer.trace`."""
    with (tracer := Tracer()).watching():
        outputs = function()
    if (trace := tracer.trace(outputs, moving)) is None:
        raise Untraceable(CATCHES_ERRORS)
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
    is_random = torch.Tag.nondeterministic_seeded in tags
    is_view = operation.is_view or name == "_unsafe_view"
    return _Facts(name, written, is_view, is_random, "c10d" in operation.namespace, is_read)


def _draws(operation: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> bool:
    """Attention counts as random even with no dropout."""
    named = dict(zip((key for key, _ in arguments_of(operation)), args, strict=False)) | kwargs
    return "attention" not in name_of(operation) or bool(named.get("dropout_p"))


def _seen(facts: _Facts, args: Sequence[Any], result: Any) -> Any:
    """See `Kernel.seen`."""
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
