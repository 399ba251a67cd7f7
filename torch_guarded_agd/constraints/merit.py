"""A closure that returns `Constrained`, as one that returns a loss with a penalty in it.

With multipliers λ and weights ρ, the penalty is Σ ρ/2·(c − λ/ρ)², where an inequality counts only
if c is below λ/ρ. That is the augmented Lagrangian of Hestenes, Powell and Rockafellar, up to a
constant. While steps use the Jacobian, every ρ is 0.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.evaluation.outsiders import nodes_behind, outsiders, untouched
from ..core.evaluation.returned import Traced, loss_and_terms
from ..core.vectors.point import Point
from ..core.vectors.ranks import Ranks
from ..gauss_newton.graph import kind
from ..gauss_newton.residuals import Residuals
from ..gauss_newton.robust import Robust
from .returned import Constrained, Names, violations

_OWN = "\0"
"""The names of the terms that are added here begin with this. As terms, they reach each point with
no further read from the device."""

LOSS, MERIT, GAIN = (_OWN + name for name in ("loss", "merit", "gain"))
"""The user's loss; that with the penalty; what new multipliers would add to the dual function."""


class Latest(NamedTuple):
    """A call's loss and constraints, with their graph. `loss` is None if that has been used up."""

    loss: Tensor | None
    c: Tensor
    names: Names


@dataclass
class _Penalised(Traced):
    latest: Latest

    def blame(self, params: Sequence[Tensor]) -> str:
        return _blame(self.latest)


@dataclass(kw_only=True)
class _PenalisedFit(Residuals):
    latest: Latest

    def blame(self, params: Sequence[Tensor]) -> str:
        return _blame(self.latest) or super().blame(params)


class Merit:
    """The penalty of one step, for this rank's constraints."""

    def __init__(self, params: Sequence[Tensor]) -> None:
        self.params = [param for param in params if param.requires_grad]
        self.latest: Latest | None = None
        self._buffers: Tensor | None = None

    def set(self, multipliers: Tensor, weights: Tensor, equalities: Tensor, like: Tensor) -> None:
        """Set the penalty. It goes into the same memory each time, where compiled code reads it."""
        shifts = (multipliers / weights).nan_to_num_(0.0, 0.0, 0.0)
        new = torch.stack([shifts, (weights / 2).sqrt(), equalities.to(shifts)]).to(like.dtype)
        if self._buffers is None or self._buffers.shape != new.shape:
            self._buffers = torch.empty_like(new, device=like.device)
        self._buffers.copy_(new)

    def of(
        self, returned: Constrained, latest: Latest, ranks: Ranks, is_known: bool, keeps_graph: bool
    ) -> Any:
        """What the core gets. Constraints that are not known yet have no penalty."""
        (loss, terms), c = loss_and_terms(returned.loss), latest.c
        has_run_backward = any(param.grad is not None for param in self.params)
        self.latest = latest = latest._replace(loss=None if has_run_backward else loss)
        if is_known and self._buffers is not None:
            shifts, roots, marks = self._buffers.to(c.device)
            equalities = marks > 0
        else:
            shifts, roots = torch.zeros(2, len(c), dtype=c.dtype, device=c.device)
            equalities = latest.names.equalities(c.device)
        gaps = c - shifts
        residuals = roots * gaps.where(equalities, gaps.clamp(max=0))
        penalty = (squares := residuals * residuals).sum()
        merit = loss.to(c.device) + penalty if len(c) else loss
        with torch.no_grad():
            gain = (roots * c.where(equalities, c.minimum(shifts))).square().sum()
            own = {LOSS: loss.detach(), MERIT: merit.detach(), GAIN: gain}
            terms = terms | own | _worst(violations(c, equalities), ranks)
        if has_run_backward and penalty.requires_grad:
            self._backward(penalty, ranks, keeps_graph)
        if isinstance(fit := returned.loss, Residuals):
            joined = replace(
                fit,
                loss=merit,
                terms=terms,
                parts=[*fit.parts, residuals],
                squares=[*fit.squares, squares],
                robust=[*fit.robust, Robust()],
                names=[*fit.names, "constraints"],
            )
            return _PenalisedFit(**vars(joined), latest=latest)
        # A graph that has been compiled allows one backward pass only.
        if keeps_graph and not any(kind(n) == "CompiledFunction" for n in nodes_behind(merit)):
            return _Penalised(merit, terms, latest)
        return merit, terms

    def _backward(self, penalty: Tensor, ranks: Ranks, keeps_graph: bool) -> None:
        advice = "Leave out backward: return Constrained(loss, ...) with the loss's graph whole."
        if ranks.size > 1:
            raise ValueError(f"On several ranks, the constraints must share one pass. {advice}")
        try:
            with untouched(outsiders(penalty, self.params)):
                penalty.backward(retain_graph=keeps_graph)
        except RuntimeError as error:
            if "second time" not in str(error):
                raise
            raise ValueError(f"The closure has freed the constraints' graph. {advice}") from None


def users_loss(point: Point) -> float:
    """With any weight decay, and with no penalty."""
    assert point.terms
    return point.terms[LOSS] + (point.f - point.terms[MERIT])


def users_terms(terms: dict[str, float]) -> dict[str, float]:
    """Without those that have been added here."""
    return {name: value for name, value in terms.items() if not name.startswith(_OWN)}


def worst_of(terms: dict[str, float]) -> tuple[float, int, int]:
    """The largest violation, and its rank and entry."""
    ranks = range(sum(name.startswith(f"{_OWN}violation") for name in terms))
    each = ((terms[f"{_OWN}violation {r}"], r, round(terms[f"{_OWN}entry {r}"])) for r in ranks)
    return max(each, default=(math.nan, 0, 0))


def _worst(sizes: Tensor, ranks: Ranks) -> dict[str, Tensor]:
    """Terms are averaged over the ranks, so each rank has its own."""
    zero = sizes.new_zeros(())
    size, entry = sizes.max(0) if len(sizes) else (zero, zero)
    return {
        f"{_OWN}{name} {rank}": value.to(zero) * ranks.size if rank == ranks.rank else zero
        for rank in range(ranks.size)
        for name, value in (("violation", size), ("entry", entry))
    }


def _blame(latest: Latest) -> str:
    entries = (~latest.c.isfinite()).cpu().nonzero()[:, 0].tolist()
    return f"A constraint is not finite: {latest.names.of_entries(entries)}. " if entries else ""
