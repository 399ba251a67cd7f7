"""A trace: the kernels that one eager call has run, forward and backward alike.

Nothing differentiates a trace, so inner derivatives are no obstacle. Two equal traces compute the
same function. That makes a trace the check of compiled code too, and one with no tolerance.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

_NESTS = {list, tuple}


class Untraceable(Exception):
    """Compiled code could not do what this call does. The message is a sentence for the report."""


class Slot(NamedTuple):
    """Stands for a tensor among a kernel's arguments."""

    place: int


class Number(NamedTuple):
    """Stands for a Python number among them."""

    number: int


class Kernel(NamedTuple):
    """One operation.

    Attributes:
        results: A `Slot` for each tensor that it returns, nested as those are.
        seen: What Python has learned from it: a truth value, an integer, or the counts of masks.
            Compiled code is right only for as long as that stays the same.
    """

    operation: Any
    args: list[Any]
    kwargs: dict[str, Any]
    results: Any
    seen: Any

    def places_read(self) -> list[int]:
        """The places of the tensors among its arguments."""
        given = flattened([*self.args, *self.kwargs.values()])
        return [own.place for own in given if type(own) is Slot]

    def places_made(self) -> list[int]:
        """The places of the tensors that it returns."""
        return [own.place for own in flattened(self.results) if own]


class Form(NamedTuple):
    """All of a trace but its numbers and its data.

    Attributes:
        inputs: For each, its place, shape, strides, dtype and device.
        changed: The inputs that the call changes in place, by their indices.
    """

    kernels: list[Kernel]
    inputs: list[tuple[Any, ...]]
    changed: list[int]
    outputs: list[Slot]


@dataclass(eq=False)
class Trace:
    """`inputs` are the tensors that the call has used and not made. They are not copies."""

    form: Form
    numbers: list[float]
    inputs: list[Tensor]

    def differing_numbers(self, other: Trace) -> set[int]:
        """Where the numbers differ from those of a trace of the same form. A NaN equals a NaN."""
        pairs = enumerate(zip(self.numbers, other.numbers, strict=True))
        return {i for i, (a, b) in pairs if a != b and (a == a or b == b)}

    def difference(self, other: Trace) -> str:
        """In a few words; empty if both compute the same function."""
        if self.form != other.form:
            return "its operations or their shapes change"
        if changed := self.differing_numbers(other):
            old, new = other.numbers[min(changed)], self.numbers[min(changed)]
            return f"a Python number in it changes, from {old:.7g} to {new:.7g}"
        for i, (a, b) in enumerate(zip(self.inputs, other.inputs, strict=True)):
            if a is not b and (i in self.form.changed or not is_equal(a, b)):
                return f"a tensor of shape {tuple(a.shape)} in it is replaced by another"
        return ""


def nested(convert: Callable[[Any], Any], given: Any) -> Any:
    """`convert` of each item, where lists and plain tuples may hold more of them."""
    if type(given) in _NESTS:
        return [nested(convert, own) if type(own) in _NESTS else convert(own) for own in given]
    return convert(given)


def flattened(given: Any) -> Sequence[Any]:
    """The items that `nested` would convert."""
    if type(given) not in _NESTS:
        return (given,)
    if _NESTS.isdisjoint(map(type, given)):
        return given
    return [item for own in given for item in flattened(own)]


def memory_of(tensor: Tensor) -> int:
    """The same for all views of a tensor."""
    return tensor.untyped_storage().data_ptr()


def is_equal(a: Tensor, b: Tensor) -> bool:
    """A NaN equals a NaN."""
    return a.shape == b.shape and bool((torch.eq(a, b) | (a.isnan() & b.isnan())).all())
