"""The user's function, starts, data and bounds, checked and made flat."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..constraints.returned import Constrained, Names
from ..core.evaluation.precision import Precision
from ..core.evaluation.returned import describe
from ..core.evaluation.strong_zeros import StrongZeros
from ..core.optim.bounds import NO_BOUND, Bound, checked_bounds, rounded_bounds
from ..core.report import warn
from ..core.vectors.box import Bounds, Box
from ..core.vectors.kernels import is_autocast
from ..gauss_newton.residuals import as_real

Function = Callable[..., Tensor | Constrained]

Loss = Callable[[Tensor], Tensor]
"""Gives each row's loss, from what `RowProblem.call` gives apart from the constraints."""

MOST_UNKNOWNS = 1000
"""A row keeps full matrices. At this size, one step of one row takes about a second."""


class RowProblem:
    """Rows are named by their indices in `start`, and their unknowns are one axis.

    Attributes:
        shape: That of one row, as `fun` sees it.
        eps: The rounding of `fun`.
        is_careful: Whether a derivative that is NaN is taken again with `StrongZeros`.
        names: Those of the constraints, if `fun` has returned `Constrained`.
    """

    def __init__(self, fun: Function, start: Tensor, args: Any, lower: Bound, upper: Bound) -> None:
        if not callable(fun):
            raise TypeError(f"fun is {describe(fun)}; it must be a function, fun(x, *args).")
        is_real = isinstance(start, Tensor) and start.dtype in (torch.float32, torch.float64)
        if not (is_real and start.dim() and math.prod(start.shape[1:])):
            raise ValueError(
                f"start is {describe(start)}; it must be a float32 or float64 tensor with a row "
                "for each problem. To share one guess, use guess.expand(rows, -1)."
            )
        if (unknowns := math.prod(start.shape[1:])) > MOST_UNKNOWNS:
            raise ValueError(
                f"Each row of start has {unknowns:,} unknowns, and the limit is {MOST_UNKNOWNS:,}. "
                "Give each problem to GuardedQuasiNewton or GuardedGaussNewton."
            )
        self._fun, self._given, self.shape = fun, _checked_args(args, len(start)), start.shape[1:]
        self._args = [arg.detach() if isinstance(arg, Tensor) else arg for arg in self._given]
        self.start = start.detach().reshape(len(start), math.prod(self.shape))
        self.eps, self._precision = torch.finfo(start.dtype).eps, Precision()
        self._is_complex = self.is_careful = self._has_run = False
        self.names: Names | None = None
        self._picked: Mapping[int, Tensor] = {}
        self._autocast: Callable[[], AbstractContextManager[Any]] = nullcontext
        given = checked_bounds(
            {"params": [start], "param_names": ["start"], "lower": lower, "upper": upper}, 0
        )
        self._box: list[Tensor] | None = None
        if any(given[key] is not None for key in NO_BOUND):
            sides = rounded_bounds(given, start.dtype, lambda side: side.to(start.device))
            self._box = [side.expand(start.shape) for side in sides]
            low, high = self._box
            outside = (start < low - self.eps * low.abs()) | (start > high + self.eps * high.abs())
            if outside.any():
                warn("Some starts are outside lower and upper, and are moved to the nearest bound.")

    @property
    def constraint_count(self) -> int:
        """How many constraints one row has. That is known after the first call."""
        return sum(self.names.sizes) if self.names else 0

    @contextmanager
    def own_arithmetic(self) -> Iterator[None]:
        """Inside this, the user's autocast and TF32 apply only to `fun`."""
        kind, plain = self.start.device.type, ExitStack()
        if is_autocast(self.start.device):
            self._autocast = partial(torch.autocast, kind, torch.get_autocast_dtype(kind))
            plain.enter_context(torch.autocast(kind, enabled=False))
        with plain, self._precision.for_a_step():
            yield

    def hint(self) -> str:
        """The likely remedy, for the message when a call of some rows has failed."""
        for position, arg in enumerate(self._args):
            if isinstance(arg, (list, tuple, dict)):
                return (
                    f"args[{position}] is {describe(arg)}, which reaches fun whole. Only tensors "
                    "are split by rows: use torch.as_tensor, or pass each tensor by itself."
                )
        return (
            "It gets only some rows at a time, so pass each tensor that has a row for each problem "
            "in args."
        )

    def careful(self, eps: float) -> RowProblem:
        """A copy for the rows that have failed, which allows for a rounding of `eps`."""
        problem = copy.copy(self)
        problem.is_careful, problem.eps = True, max(self.eps, eps)
        return problem

    def without_tf32(self) -> RowProblem:
        """A copy for measuring errors. Call it under `exact_convolutions`."""
        problem = copy.copy(self)
        problem._precision = Precision()
        return problem

    def with_graphs(self) -> RowProblem:
        """A copy without TF32, whose calls have a graph that leads back to the user's args."""
        problem = self.without_tf32()
        problem._args = [*self._given]
        return problem

    def by_row(self) -> list[Tensor]:
        """Each tensor that rows are taken from."""
        return [self.start, *filter(_has_rows, self._args), *(self._box or ())]

    def picked(self, rows: Mapping[int, Tensor]) -> RowProblem:
        """A copy that knows what `take` will give, by each tensor's `id`."""
        problem = copy.copy(self)
        problem._picked = rows
        return problem

    def take(self, tensor: Tensor, index: Tensor) -> Tensor:
        """These rows of `tensor`."""
        return self._picked[id(tensor)] if self._picked else tensor.index_select(0, index)

    def setting(self) -> object:
        """What compiled code depends on, apart from `fun` and the shapes of tensors."""
        return self.shape, self.eps, self._box is None

    def derivative(self, passes: Callable[[], Tensor]) -> Tensor:
        """The result of some backward `passes`, which must keep their graph."""
        result = passes()
        if self.is_careful and result.isnan().any():
            with StrongZeros().passes():
                return passes()
        return result

    def first_points(self) -> Tensor:
        """A copy of the starts, inside the bounds."""
        x = self.start.clone(memory_format=torch.contiguous_format)
        if self._box is not None:
            x.view(len(x), *self.shape).clamp_(*self._box)
        return x

    def squares(self, residuals: Tensor) -> Tensor:
        """|r|², from the real rows that `call` gives."""
        squares = residuals * residuals
        return squares.view(len(squares), -1, 2).sum(2) if self._is_complex else squares

    def spread(self, values: Tensor) -> Tensor:
        """From one value for each of the `squares` to one for each real residual."""
        return values.repeat_interleave(2, 1) if self._is_complex else values

    def box(self, index: Tensor) -> Bounds:
        """The bounds of these rows."""
        if self._box is None:
            return Bounds()
        sides = (self.take(s, index) if s.stride(0) or self._picked else s[:1] for s in self._box)
        low, high = (side.reshape(len(side), -1) for side in sides)
        return Box(low, high)

    def inside(self, index: Tensor, x: Tensor, f: Tensor) -> Tensor:
        """The entries that can have a standard error: off the bounds, at a finite loss."""
        box, known = self.box(index), f.isfinite()[:, None].expand_as(x)
        return known & (x > box.lower) & (x < box.upper) if isinstance(box, Box) else known

    def call(self, index: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """A leaf that holds `x`, and what `fun` makes of it, with a row for each.

        Any constraints are the last columns.
        """
        args = (self.take(arg, index) if _has_rows(arg) else arg for arg in self._args)
        leaf = x.detach().clone().requires_grad_()
        self._precision.to_users()
        with torch.enable_grad(), self._autocast():
            output = self._fun(leaf.view(len(x), *self.shape), *args)
            output, constraints = self._split(output, len(x))
            if not (isinstance(output, Tensor) and output.shape[:1] == (len(x),)):
                raise ValueError(
                    f"fun returned {describe(output)} for {len(x)} rows. It must return a tensor "
                    "with a row for each row of x. Sum over the other axes only, as in .sum(-1). "
                    + self.hint()
                )
            self._is_complex = output.is_complex()
            output = as_real(output).reshape(len(x), -1)
            if constraints is not None:  # The product gives a complex view an aligned gradient.
                output = torch.cat([output * 1 if self._is_complex else output, constraints], 1)
            if not output.requires_grad:
                raise ValueError(_UNREACHED)
        self._precision.to_own()
        return leaf, output

    def loss_and_constraints(self, index: Tensor, x: Tensor, loss: Loss) -> tuple[Tensor, Tensor]:
        """As `call`, but with the `loss` as the first column, and then only the constraints."""
        leaf, output = self.call(index, x)
        with torch.enable_grad():
            own, c = output.tensor_split([output.shape[1] - self.constraint_count], 1)
            return leaf, torch.cat([loss(own)[:, None], c], 1)

    def _split(self, returned: Any, rows: int) -> tuple[Any, Tensor | None]:
        """The loss, and the constraints if there are any."""
        names, constraints = None, None
        if isinstance(returned, Constrained):
            (names, constraints), returned = returned.flattened(rows), returned.loss
        if self._has_run and names != self.names:
            raise ValueError(
                "The names or shapes of fun's constraints have changed between calls. Return the "
                "same ones for any rows, and switch one off with torch.where."
            )
        self.names, self._has_run = names, True
        return returned, constraints if self.constraint_count else None


def pull_back(output: Tensor, leaf: Tensor, seeds: Tensor, **options: bool) -> Tensor:
    """A backward pass that touches no `.grad`."""
    (gradient,) = torch.autograd.grad(output, leaf, seeds, allow_unused=True, **options)
    if gradient is None:
        raise ValueError(_UNREACHED)
    return gradient


_UNREACHED = "What fun returns does not depend on x. Check that nothing detaches it."


def _has_rows(arg: Any) -> bool:
    return isinstance(arg, Tensor) and arg.dim() > 0


def _checked_args(args: Any, rows: int) -> Sequence[Any]:
    args = tuple(args) if isinstance(args, (tuple, list)) else (args,)
    for position, arg in enumerate(args):
        if not isinstance(arg, Tensor) and hasattr(arg, "ndim") and arg.ndim:
            raise TypeError(
                f"args[{position}] is {describe(arg)}. Convert it with torch.as_tensor."
            )
        if _has_rows(arg) and len(arg) != rows:
            raise ValueError(
                f"args[{position}] has {len(arg)} rows, but start has {rows}. If all rows share "
                "it, leave it out of args, and use it in fun directly."
            )
    return args
