"""The node of autograd that joins a minimum to what it depends on.

At a minimum the Lagrangian's gradient g and the active constraints c are 0, and the entries on a
bound equal it. Changes dg, dc and db of those, at a fixed point, move the minimum by the u of the
`Equations` with v = −dg, r = −dc and b = db. That system is symmetric, so it is its own transpose.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .call import Call, refuse_tangent
from .minimum import Minimum
from .system import Equations


def attached(
    call: Call, minimum: Minimum, lower: Tensor, upper: Tensor, watched: Sequence[Tensor] = ()
) -> Tensor:
    """A copy of `call.x` with a graph. The backward pass fails if the `watched` have changed."""
    bounds = lower.where(minimum.at_lower.to(lower.device), upper)
    inputs = minimum.gradient, call.values[:, 1:], bounds
    refuse_tangent(bounds)
    if not (call.has_inputs or bounds.requires_grad):
        return call.x.clone()
    return _Implicit.apply(minimum.system, call.x, watched, *inputs)


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, system: Equations, x: Tensor, watched: Any, *inputs: Tensor) -> Tensor:
        ctx.system = system
        ctx.save_for_backward(*inputs, *watched)
        return x.clone()

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> tuple[Tensor | None, ...]:
        (v,), inputs = seeds, ctx.saved_tensors[:3]
        u, mu, rho = _Solve.apply(ctx.system, v, v.new_zeros(inputs[1].shape), None)
        if torch.is_grad_enabled():
            zero = _NoSecondDerivative.apply(*inputs)
            u, mu, rho = u + zero, mu + zero, rho + zero
        return None, None, None, -u, -mu, rho


class _Solve(torch.autograd.Function):
    """`Equations.solve`, as a function that autograd can differentiate by its right sides.

    So a backward pass can be differentiated by its seeds, which gives Jacobian-vector products.
    """

    @staticmethod
    def forward(ctx: Any, system: Equations, *sides: Any) -> tuple[Tensor, ...]:
        ctx.system, ctx.has_bounds, device = system, sides[2] is not None, system.columns.device
        found = system.solve(*[own if own is None else own.to(device) for own in sides])  # type: ignore[arg-type]
        return tuple(own.to(sides[0].device) for own in found)

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> tuple[Tensor | None, ...]:
        v, r, b = _Solve.apply(ctx.system, *seeds)
        return None, v, r, b if ctx.has_bounds else None


class _NoSecondDerivative(torch.autograd.Function):
    """A zero that lies on every path by which a second derivative would be wrong."""

    @staticmethod
    def forward(ctx: Any, *inputs: Tensor) -> Tensor:
        return inputs[0].new_zeros(())

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> None:
        raise RuntimeError(
            "Second derivatives through a solve are not supported. Take differences of the "
            "gradient instead."
        )
