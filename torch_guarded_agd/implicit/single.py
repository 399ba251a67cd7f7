"""`differentiable`: the parameters of one fit, as functions of all else that its closure uses."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..compiling.eager import eagerly
from ..constraints.returned import Constrained, Names
from ..core.evaluation.evaluator import Closure
from ..core.evaluation.outsiders import outsiders
from ..core.evaluation.precision import full_precision
from ..core.evaluation.returned import loss_and_terms
from ..core.optim.bounds import Bound
from ..core.options import NON_NEGATIVE
from ..core.vectors.flat import FlatView
from ..core.vectors.ranks import Ranks
from ..error_bars.given import Given, is_loss
from ..gauss_newton.residuals import Residuals
from ..gauss_newton.robust import Robust
from ..gauss_newton.uncertainty import entry_names
from ..gauss_newton.workspace import Workspace
from .call import Call
from .doubts import Doubt, Objection
from .function import attached
from .minimum import examined, second_derivatives
from .options import bounds_with_graphs, requires_grad, with_graph
from .stand_ins import StandIns
from .ways import SMALL, Large, Whole

_NAMED = 3
"""An error names so many entries."""


def differentiable(
    params: Any,
    closure: Closure,
    *,
    lower: Bound = None,
    upper: Bound = None,
    robust: str | Mapping[str, str | None] | None = None,
    robust_scale: float | Tensor | Mapping[str, float | Tensor] = 1.0,
) -> tuple[Tensor, ...]:
    """Copies of fitted parameters, whose gradients reach every other tensor that the closure uses.

    Call it after the solve, which any optimizer may have made. The gradients are those of the exact
    minimum, so their cost does not depend on the solve's iterations. See docs/differentiating.md.

    Args:
        params: A tensor, parameters, named parameters, a dict of them, or groups. Those of
            an optimizer bring its bounds, its robust loss and its weight decay.
        closure: That of the solve. It returns a loss, residuals, or `Constrained`.
        lower, upper: The bounds of the solve. Tensors among them get gradients too, also if all
            the groups have bounds of their own.
        robust, robust_scale: Those of the solve. A scale that is a tensor gets a gradient too.

    Returns:
        A tensor for each parameter, in their order. A frozen one is a constant.

    Raises:
        torch.linalg.LinAlgError: The point is no minimum, or its gradient is not determined.

    Example:
        >>> from torch_guarded_agd import GuardedQuasiNewton, minimize
        >>> x, weight = (torch.tensor(1.0, requires_grad=True) for _ in range(2))
        >>> closure = lambda: (x - 4) ** 2 + weight * x**2
        >>> _ = minimize(GuardedQuasiNewton([x]), closure)
        >>> (fitted,) = differentiable([x], closure)
        >>> fitted.backward()
        >>> round(fitted.item(), 3), round(weight.grad.item(), 3)
        (2.0, -1.0)
    """
    given = Given.of("differentiable", params, lower, upper, robust, robust_scale)
    for key, bound in (("lower", lower), ("upper", upper)):
        if requires_grad(bound) and all(group[key] is not bound for group in given.groups):
            given = given._replace(groups=[group | {key: bound} for group in given.groups])
    fit, copies = _Fit(given, closure, FlatView(given.tensors)), dict[int, Tensor]()
    if torch.is_grad_enabled():
        with eagerly(), full_precision():
            copies = dict(zip(map(id, fit.flat.params), fit.attached(), strict=True))
    return tuple(copies[id(p)] if id(p) in copies else p.detach().clone() for p in given.tensors)


@dataclass
class _Fit:
    given: Given
    closure: Closure
    flat: FlatView

    def attached(self) -> list[Tensor]:
        """Stand-ins miss a parameter that goes straight into a custom function, or `torch.func`."""
        params = self.flat.params
        call = self._call([param.detach().clone().requires_grad_() for param in params])
        is_direct = bool({*map(id, params)} & {*map(id, outsiders(call.values, call.leaves))})
        call = self._call(params) if is_direct else call
        if not call.is_reached:
            raise ValueError(_UNREACHED)
        lower, upper = self._bounds(call)

        def again(x: Tensor, multipliers: Tensor) -> tuple[Tensor, Tensor]:
            with _holding(params, pieces := self._pieces(x)):
                leaves = params if is_direct else [own.requires_grad_() for own in pieces]
                return self._call(leaves).slopes(multipliers)

        with torch.no_grad(), second_derivatives():
            way = Whole(call) if self.flat.dimension <= SMALL else Large(call, self._residuals)
            minimum = examined(way, lower.detach(), upper.detach(), again)
        if doubt := Doubt(int(minimum.verdict.doubts)):
            raise torch.linalg.LinAlgError(doubt.message(self._culprits(minimum.verdict)))  # type: ignore[attr-defined]
        return self._pieces(attached(call, minimum, lower, upper, params if is_direct else ()))

    def _call(self, leaves: Sequence[Tensor]) -> Call:
        with torch.enable_grad():
            torch.clear_autocast_cache()
            with StandIns(self.flat.params, leaves):
                returned = self.closure()
            own = returned if isinstance(returned, Constrained) else Constrained(returned)
            loss, (names, c) = self._loss(own.loss, leaves), own.flattened()
            self._names: Names = names
            workspace = Workspace.near(self.flat.device, None, Ranks(False))
            values = torch.cat([workspace.take(loss)[None], workspace.take(c)])
            return Call(leaves, values[None], names.equalities(c.device), workspace)

    def _loss(self, returned: Any, leaves: Sequence[Tensor]) -> Tensor:
        """With any weight decay, which counts among the residuals too."""
        decays = []
        for param, leaf in zip(self.flat.params, leaves, strict=True):
            if decay := self.given.group_of(param).get("weight_decay", 0):
                decays.append(leaf * (NON_NEGATIVE.check("weight_decay", decay) / 2) ** 0.5)
        own = Residuals.of(decays, Robust()) if decays else None
        cost = self.given.cost._replace(
            scales=with_graph(self.given.scales, self.given.cost.scales)
        )
        self._residuals = None if is_loss(returned) else Residuals.of(returned, cost)
        loss = loss_and_terms(self._residuals or returned)[0]
        if own and (fit := self._residuals):
            for name in ("parts", "squares", "robust", "names"):
                setattr(fit, name, getattr(fit, name) + getattr(own, name))
        return loss + own.loss if own else loss

    def _bounds(self, call: Call) -> tuple[Tensor, Tensor]:
        groups, pairs = self.given.groups, []
        for param in self.flat.params:
            group = self.given.group_of(param)
            pairs.append(bounds_with_graphs(group, [*map(id, groups)].index(id(group)), param))
        lower, upper = (call.flat(side, call.leaves) for side in zip(*pairs, strict=True))
        if ((call.x < lower) | (call.x > upper)).any():
            raise ValueError("Some parameters are outside lower and upper.")
        return lower, upper

    def _pieces(self, x: Tensor) -> list[Tensor]:
        """Tensors like the parameters."""
        found = []
        for param, piece in zip(self.flat.params, x[0].split(self.flat.sizes), strict=True):
            piece = piece.to(param.dtype.to_real(), copy=True).to(param.device)
            piece = torch.complex(piece[0::2], piece[1::2]) if param.is_complex() else piece
            found.append(piece.reshape(param.shape))
        return found

    def _culprits(self, verdict: Objection) -> str:
        entries, constraints = (own[0].cpu().nonzero()[:, 0].tolist() for own in verdict[1:])
        names = entry_names(self.flat, self.given.named, entries[:_NAMED])
        names += [f"{len(entries) - _NAMED:,} more entries"] * (len(entries) > _NAMED)
        return ", ".join(filter(None, [*names, self._names.of_entries(constraints)]))


@contextmanager
def _holding(params: Sequence[Tensor], values: Sequence[Tensor]) -> Iterator[None]:
    """Gives the parameters these values for a while. Writing to `.data` keeps old graphs valid."""
    kept = [param.detach().clone() for param in params]
    try:
        for param, value in zip(params, values, strict=True):
            param.data.copy_(value)
        yield
    finally:
        for param, value in zip(params, kept, strict=True):
            param.data.copy_(value)


_UNREACHED = (
    "What the closure returns does not depend on the parameters. It must keep its graph: no "
    ".item(), .detach() or full_batch, and no gradient that is assigned by hand."
)
