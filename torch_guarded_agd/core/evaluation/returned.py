"""What a closure may return: the loss, or the loss and a dict of its terms."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .strong_zeros import StrongZeros

TEMPLATE = """
    def closure():
        optimizer.zero_grad()
        loss = loss_fn(model(x), y)  # the full batch
        loss.backward()
        return loss
"""


@dataclass
class Traced:
    """A closure's result whose graph a method uses again: see `Oracle.traced`."""

    loss: Tensor
    terms: dict[str, Tensor]
    strong_zeros: StrongZeros | None = field(default=None, kw_only=True)

    def fill_grads(self, params: Sequence[Tensor]) -> bool:
        """Set each `.grad` by a pass of its own. False leaves that to a usual backward pass."""
        return False

    def blame(self, params: Sequence[Tensor]) -> str:
        """A sentence on where the loss or its gradient is not finite, if that can be told."""
        return ""


def loss_and_terms(returned: Any) -> tuple[Tensor, dict[str, Tensor]]:
    """The loss as a scalar with its graph, and the terms as detached scalars."""
    if isinstance(returned, Traced):
        return returned.loss, returned.terms
    if not (isinstance(returned, tuple) and len(returned) == 2):
        return _as_loss(returned), {}
    loss, given = returned
    if not isinstance(given, Mapping):
        raise TypeError(
            f"The closure returned a tuple with a {type(given).__name__} after the loss. It must "
            'return the loss, or the loss and a dict of scalars: return loss, {"data": data_loss}.'
        )
    terms = {}
    for name, value in given.items():
        if (scalar := as_number(value)) is None:
            raise TypeError(f"The closure's term {name!r} is {describe(value)}, not a real scalar.")
        terms[str(name)] = scalar
    return _as_loss(loss), terms


def as_number(value: Any) -> Tensor | None:
    """One real number of any type as a detached scalar; None for anything else."""
    value = _as_tensor(value)
    if not isinstance(value, Tensor) or value.numel() != 1 or value.is_complex():
        return None
    return whole(value.reshape(()))


def whole(scalar: Tensor) -> Tensor:
    """Detached, and gathered if it is a DTensor."""
    scalar = scalar.detach()
    return scalar.full_tensor() if hasattr(scalar, "full_tensor") else scalar


def describe(value: Any) -> str:
    """For a message about a value of the wrong kind."""
    if isinstance(value, Tensor):
        return f"a {value.dtype} tensor of shape {tuple(value.shape)}"
    return "None" if value is None else f"a {type(value).__name__}"


def _as_tensor(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value
    if hasattr(value, "__array__") and getattr(value, "size", 0) == 1:  # A NumPy scalar or array.
        value = value.item()
    if isinstance(value, numbers.Real):
        return torch.tensor(float(value), dtype=torch.float64, device="cpu")
    return value


def _as_loss(returned: Any) -> Tensor:
    loss = _as_tensor(returned)
    if not isinstance(loss, Tensor):
        raise TypeError(
            getattr(loss, "REFUSAL", "")
            or f"The closure returned {describe(loss)}; it must return the loss. Write:\n{TEMPLATE}"
        )
    if loss.numel() != 1:
        raise ValueError(
            f"The closure returned a tensor of shape {tuple(loss.shape)}; the loss must be a "
            "scalar. Return loss.mean() or loss.sum(). For residuals, use GuardedGaussNewton."
        )
    if not loss.is_floating_point():
        raise ValueError(
            f"The closure returned a {loss.dtype} loss; it must be a real floating-point "
            "scalar. For a complex residual r, return r.abs().square().sum()."
        )
    if loss.dim() == 0:
        return loss
    with torch.enable_grad():
        return loss.reshape(())
