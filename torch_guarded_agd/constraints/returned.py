"""`Constrained`, and its constraints as one vector."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from itertools import accumulate
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ..core.evaluation.returned import describe
from ..core.record import Record

_FAR = 1e15
"""An inequality's value is cut off here if it is +inf, as from an infinite limit."""

_MOST_LISTED = 3
"""A message lists up to so many entries of one tensor. If there are more, it gives their number."""


@dataclass(frozen=True, eq=False)
class Constrained:
    """What a closure returns to minimise `loss` where `zero` is 0 and `nonnegative` is at least 0.

    The guarded optimizers and both batch functions take it. The start need not be feasible, and the
    units do not matter. See docs/constraints.md.

    Attributes:
        loss: Whatever the closure would return with no constraints: a loss, a loss and its terms,
            or residuals.
        zero, nonnegative: A tensor of any shape, or a dict of them. Each entry is one constraint.

    Example:
        >>> from torch_guarded_agd import GuardedQuasiNewton, minimize
        >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        >>> closure = lambda: Constrained(x.sum(), nonnegative={"disc": 2 - x @ x})
        >>> report = minimize(GuardedQuasiNewton([x]), closure)
        >>> x.detach().round(decimals=6).tolist(), round(report.multipliers["disc"].item(), 6)
        ([-1.0, -1.0], 0.5)
    """

    REFUSAL: ClassVar[str] = (
        "The closure returned Constrained, which only GuardedQuasiNewton, GuardedGaussNewton, "
        "GuardedAGD and the two batch functions take. It cannot be used here."
    )

    loss: Any
    _: KW_ONLY
    zero: Tensor | Mapping[str, Tensor] | None = None
    nonnegative: Tensor | Mapping[str, Tensor] | None = None

    def __post_init__(self) -> None:
        if isinstance(self.loss, Constrained):
            raise TypeError("The loss is Constrained already. Give one a dict of all constraints.")
        self._named()

    def flattened(self, rows: int | None = None) -> tuple[Names, Tensor]:
        """The equalities and then the inequalities, along the last axis, with their graph.

        In a batch, each tensor has this many `rows`.
        """
        (zero, nonnegative), batch = self._named(), () if rows is None else (rows,)
        named, parts = zero | nonnegative, []
        for name, own in named.items():
            if own.shape[: len(batch)] != batch:
                raise ValueError(
                    f"Constraint {name!r} is {describe(own)}, for {rows} rows. It must have a row "
                    "for each row of x. Sum over the other axes only, as in .sum(-1)."
                )
            real = torch.stack([own.real, own.imag], -1) if own.is_complex() else own
            real = real.reshape(*batch, math.prod(real.shape[len(batch) :]))
            real = real.to(torch.promote_types(real.dtype, torch.float32))
            parts.append(real if name in zero else real.masked_fill(real == math.inf, _FAR))
        shapes = [[*own.shape[len(batch) :]] for own in named.values()]
        dtypes = [str(own.dtype).removeprefix("torch.") for own in named.values()]
        parts = parts or [torch.zeros(*batch, 0, dtype=torch.float32, device="cpu")]
        values = torch.cat([part.to(parts[0].device) for part in parts], -1)
        moving = (own for own in named.values() if own.requires_grad and own.numel())
        eps = max((torch.finfo(own.dtype).eps for own in moving), default=0.0)
        return Names([*named], shapes, dtypes, len(zero), eps), values

    def _named(self) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        zero, nonnegative = _checked("zero", self.zero), _checked("nonnegative", self.nonnegative)
        for name in zero.keys() & nonnegative.keys():
            raise ValueError(f"Two constraints are named {name!r}. Rename one.")
        return zero, nonnegative


@dataclass
class Names(Record):
    """The names, shapes and dtypes of the constraints' tensors. The first `zero` are equalities.

    Attributes:
        eps: The rounding of the coarsest one that depends on the parameters.
    """

    names: list[str]
    shapes: list[list[int]]
    dtypes: list[str]
    zero: int
    eps: float = field(compare=False)

    @property
    def sizes(self) -> list[int]:
        """The real entries of each tensor."""
        pairs = zip(self.shapes, self._dtypes, strict=True)
        return [math.prod(shape) * (1 + dtype.is_complex) for shape, dtype in pairs]

    def equalities(self, device: torch.device) -> Tensor:
        """A mask of the entries that are equalities."""
        sizes = self.sizes
        return (torch.arange(sum(sizes), device="cpu") < sum(sizes[: self.zero])).to(device)

    def shaped(self, vector: Tensor, device: torch.device) -> dict[str, Tensor]:
        """A number for each entry, as new tensors like the constraints."""
        result, pieces = {}, vector.split(self.sizes, -1) if self.names else ()
        each = zip(self.names, self.shapes, self._dtypes, pieces, strict=True)
        for name, shape, dtype, piece in each:
            own = piece.to(dtype.to_real() if dtype.itemsize > 2 else torch.float32, copy=True)
            own = torch.complex(own[..., 0::2], own[..., 1::2]) if dtype.is_complex else own
            result[name] = own.reshape((*vector.shape[:-1], *shape)).to(device)
        return result

    def of_entries(self, entries: Sequence[int]) -> str:
        """Their names for a message, such as "'ends'[0], 'ends'[1] and 'budget'"."""
        starts, found = [*accumulate(self.sizes, initial=0)], dict[int, list[int]]()
        for entry in entries:
            i = bisect_right(starts, entry) - 1
            found.setdefault(i, []).append((entry - starts[i]) // (1 + self._dtypes[i].is_complex))
        words = []
        for i, places in found.items():
            name, places = self.names[i], [*dict.fromkeys(places)]
            if len(places) > _MOST_LISTED:
                words.append(f"{len(places):,} entries of {name!r}")
                continue
            indices = ([*map(int, np.unravel_index(place, self.shapes[i]))] for place in places)
            words += [f"{name!r}{index or ''}" for index in indices]
        return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))

    @property
    def _dtypes(self) -> list[torch.dtype]:
        return [getattr(torch, name) for name in self.dtypes]


def violations(c: Tensor, equalities: Tensor) -> Tensor:
    """How far each constraint is from being met."""
    return c.abs().where(equalities, c.clamp(max=0).abs())


def _checked(kind: str, given: Any) -> dict[str, Tensor]:
    if given is None:
        return {}
    named = {str(k): v for k, v in given.items()} if isinstance(given, Mapping) else {kind: given}
    for name, own in named.items():
        if isinstance(own, (bool, np.bool_)) or getattr(own, "dtype", None) is torch.bool:
            raise TypeError(
                f"Constraint {name!r} is a Boolean, which has no gradient. For a == b write "
                "zero=a - b, and for a >= b write nonnegative=a - b."
            )
        if not (isinstance(own, Tensor) and (own.is_floating_point() or own.is_complex())):
            raise TypeError(
                f"Constraint {name!r} is {describe(own)}. {kind} takes a floating-point tensor, or "
                "a dict of them. Join a list with torch.stack, and do not call .item()."
            )
        if own.is_complex() and kind != "zero":
            raise TypeError(f"Constraint {name!r} is complex, so it has no sign. Use .real or abs.")
    return named
