"""A closure that returns residuals, as one that returns their loss."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..core.evaluation.outsiders import nodes_behind
from ..core.evaluation.returned import Traced, as_number, describe
from ..core.evaluation.strong_zeros import StrongZeros
from ..core.report import warn
from .graph import Graph, is_custom
from .robust import Robust, TermLosses

TEMPLATE = """
    def closure():
        return model(x) - y  # or several: {"pde": pde_residuals, "edge": 10 * edge_residuals}
"""


@dataclass
class Residuals(Traced):
    """One call's residuals, with their graph.

    Attributes:
        parts: The closure's tensors. A complex one has a last axis of two reals.
        squares, robust: |r|² of each, in a shape that broadcasts to it, and its loss.
        pulled: The gradient with its graph, and the seeds of its pass, once `pull` has run.
        pulls: Whether that takes the place of the backward pass.
    """

    parts: list[Tensor]
    squares: list[Tensor]
    robust: list[Robust]
    names: list[str]
    pulled: tuple[Tensor, list[Tensor]] | None = None
    pulls: bool = False

    @classmethod
    def of(cls, returned: Any, robust: Robust | TermLosses) -> Residuals:
        """From what a closure has returned."""
        named, parts, squares = _named(returned), [], []
        for part in named.values():
            real = as_real(part)
            real = real.to(torch.promote_types(real.dtype, torch.float32))
            parts.append(real)
            squares.append((real * real).sum(-1, True) if part.is_complex() else real * real)
        losses = robust.by_term([*named])
        first, *rest = costs = [own.costs(s).sum() for own, s in zip(losses, squares, strict=True)]
        terms = dict(zip(named, map(Tensor.detach, costs), strict=True))
        loss = sum((cost.to(first.device) for cost in rest), first)
        terms = terms if isinstance(returned, Mapping) else {}
        return cls(loss, terms, parts, squares, losses, list(named))

    @property
    def sizes(self) -> list[int]:
        """How many real residuals each part has."""
        return [part.numel() for part in self.parts]

    def graph(self, params: Sequence[Tensor]) -> Graph:
        """The nodes between the parts and these parameters."""
        return Graph.behind([part for part in self.parts if part.requires_grad], params)

    def fill_grads(self, params: Sequence[Tensor]) -> bool:
        return self.pulls and self.pull(params)

    def pull(self, params: Sequence[Tensor]) -> bool:
        """Set `pulled` and each `.grad`, for `Direct`. False for a graph that needs more care."""
        parts = self.parts
        is_plain = all(t.requires_grad and t.dtype == parts[0].dtype for t in (*parts, *params))
        if self.strong_zeros or not is_plain or any(map(is_custom, nodes_behind(self.loss))):
            return False
        each = zip(parts, self.squares, self.robust, strict=True)
        seeds = [(r + r) * cost.slopes(square) if cost.name else r + r for r, square, cost in each]
        try:
            with torch.enable_grad():
                grads = torch.autograd.grad(
                    parts, params, [*map(Tensor.requires_grad_, seeds)], create_graph=True
                )
                self.pulled = torch.cat([grad.flatten() for grad in grads]), seeds
        except RuntimeError:
            return False
        for param, grad in zip(params, grads, strict=True):
            param.grad = grad.detach()
        return True

    def blame(self, params: Sequence[Tensor]) -> str:
        for name, part, square in zip(self.names, self.parts, self.squares, strict=True):
            bad = (~square.isfinite()).flatten().nonzero()[:, 0].tolist()
            entry = bad[0] if bad else _with_no_slope(square, params)
            if entry is not None:
                shape = part.shape if square.shape == part.shape else part.shape[:-1]
                index = [*map(int, torch.unravel_index(torch.tensor(entry, device="cpu"), shape))]
                where = f"residual {index}{name and f' of item {name}'}"
                return f"The first at fault is {where}{'' if bad else ', through its slope'}. "
        return ""

    def warn_of_underflow(self, loss: float) -> None:
        """Warn if the squares underflow, since a run would take such a loss for 0."""
        if loss < torch.finfo(self.loss.dtype).tiny and self.vector().any():
            warn(
                "The residuals are so small that their squares underflow, which hides any "
                "progress. Scale them up, or use float64.",
                RuntimeWarning,
            )

    def weights(self) -> Tensor | None:
        """The weights of the robust loss, as one vector. None if no term has such a loss."""
        if not any(own.name for own in self.robust):
            return None
        each = zip(self.robust, self.squares, self.parts, strict=True)
        return _joined([own.slopes(s.detach()).sqrt().expand_as(part) for own, s, part in each])

    def vector(self) -> Tensor:
        """The residuals as one vector, with no graph."""
        return _joined(self.parts)


class SumOfSquares:
    """Turns what the closure returns into what the core sees.

    `may_change` says if the loss is known to have changed, and `pulls` gives `Residuals.pulls`.
    """

    def __init__(
        self,
        params: Sequence[Tensor],
        robust: TermLosses,
        may_change: Callable[[], bool],
        pulls: Callable[[], bool],
    ) -> None:
        self._robust, self._may_change = robust, may_change
        self._params = [param for param in params if param.requires_grad]
        self._pulls = pulls
        self._sizes: list[int] | None = None

    def __call__(self, returned: Any) -> Residuals | float:
        if any(param.grad is not None for param in self._params):
            raise ValueError(
                "The closure calls backward, which frees the graph that the Jacobian is read from. "
                f"Leave that out, and return the residuals:\n{TEMPLATE}"
            )
        if is_scalar(returned):
            if not math.isfinite(float(as_number(returned))):  # type: ignore[arg-type]
                return math.inf  # That is how a closure refuses a point.
            raise ValueError(
                "The closure returned one scalar, which looks like a loss. Return the residuals, "
                f"before they are squared and summed:\n{TEMPLATE}\nFor a mean, divide them by the "
                "square root of their number. If there is only one, return it with shape (1,)."
            )
        residuals = Residuals.of(returned, self._robust)
        if self._sizes not in (None, residuals.sizes) and not self._may_change():
            raise ValueError(
                f"The closure returned {residuals.sizes} residuals, after {self._sizes} earlier in "
                "this step. Set unwanted ones to 0 with torch.where, and do not drop them. Change "
                "the data between steps, or in a callback that calls optimizer.loss_changed()."
            )
        self._sizes, residuals.pulls = residuals.sizes, self._pulls()
        return residuals


def as_real(tensor: Tensor) -> Tensor:
    """A complex tensor gets a last axis of two reals. A real one stays as it is."""
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def real_size(tensor: Tensor) -> int:
    """How many entries `as_real` gives."""
    return tensor.numel() * (1 + tensor.is_complex())


def is_scalar(returned: Any) -> bool:
    """Whether this is one real number with no axis."""
    return getattr(returned, "ndim", 0) == 0 and as_number(returned) is not None


def _named(returned: Any) -> dict[str, Tensor]:
    if refusal := getattr(returned, "REFUSAL", ""):
        raise TypeError(refusal)
    if isinstance(returned, Mapping):
        named = {str(name): part for name, part in returned.items()}
    elif isinstance(returned, (tuple, list)):
        named = {str(index): part for index, part in enumerate(returned)}
    else:
        named = {"": returned}
    for name, part in named.items():
        if not (isinstance(part, Tensor) and (part.is_floating_point() or part.is_complex())):
            raise TypeError(
                f"The closure returned {describe(part)}{name and f' as item {name}'}. Residuals "
                f"are a floating-point tensor, or a tuple, list or dict of them:\n{TEMPLATE}"
            )
    if not sum(part.numel() for part in named.values()):
        raise ValueError("The closure returned no residuals: check that the data is not empty.")
    return named


def _with_no_slope(squares: Tensor, params: Sequence[Tensor]) -> int | None:
    """The first entry whose gradient is not finite, by bisection."""

    def is_fine(count: int) -> bool:
        seeds = squares.new_zeros(squares.numel())
        seeds[:count] = 1
        with StrongZeros().passes():
            grads = torch.autograd.grad(
                squares, params, seeds.view_as(squares), True, allow_unused=True
            )
        return all(grad is None or grad.to_dense().isfinite().all() for grad in grads)

    count = squares.numel() * squares.requires_grad
    fine = bisect_left(range(1, count + 1), True, key=lambda first: not is_fine(first))
    return fine if fine < count else None


def _joined(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.detach().flatten().to(tensors[0].device) for tensor in tensors])
