"""What `covariance` returns, and its table. Pickles name this module, so it stays here."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..compiling.eager import eagerly
from ..core.evaluation.precision import full_precision
from ..core.evaluation.returned import describe
from ..core.evaluation.strong_zeros import StrongZeros
from ..core.vectors.capacity import room
from ..core.vectors.flat import FlatView
from ..core.vectors.ranks import Ranks
from .jacobian import Jacobian
from .residuals import Residuals
from .robust import Robust
from .workspace import Workspace

_MOST_ROWS = 60
"""A longer table is cut short."""


class ByName(list[Tensor]):
    """A tensor for each parameter, by its position or by its name."""

    def __init__(self, tensors: Sequence[Tensor] = (), names: Sequence[str] = ()) -> None:
        super().__init__(tensors)
        self._names = list(names)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str) and key not in self._names:
            raise KeyError(f"No parameter is named {key!r}. The names are {self._names}.")
        return super().__getitem__(self._names.index(key) if isinstance(key, str) else key)


class Wanted(NamedTuple):
    """The tensors that a covariance is for.

    Attributes:
        places: Where each one's entries are in the matrix. None for a frozen parameter.
        columns: Where the matrix's entries are among those of all parameters.
    """

    named: Sequence[tuple[str, Tensor]]
    places: Sequence[Tensor | None]
    columns: Tensor

    def shaped(self, vector: Tensor) -> ByName:
        """A number or a mark for each entry of the matrix, as tensors like these."""
        tensors, is_mask = [], vector.dtype == torch.bool
        for (_, like), places in zip(self.named, self.places, strict=True):
            own = torch.zeros_like(like.detach())
            if places is not None:
                real = vector[places].to(like.dtype.to_real())
                entries = torch.complex(*real.view(-1, 2).T) if like.is_complex() else real
                own.copy_(entries.view(like.shape))
            tensors.append(own != 0 if is_mask else own)
        return ByName(tensors, [name for name, _ in self.named])


@dataclass(frozen=True)
class Covariance:
    """The uncertainty of fitted parameters. A complex entry counts as two real ones.

    Attributes:
        matrix: In float64 on the host, over the entries of the parameters that are not frozen, or
            those of `of`. An entry with no finite error has NaN off the diagonal.
        names, values: Those of the matrix's entries.
        stderr: A tensor like each of those, by position or name. It is infinite where the data do
            not determine the entry, NaN on a bound, and 0 if the parameter is frozen.
        undetermined, on_bound: A mask like each.
        doubt: Why the point is not a minimum, or why its gradient is false; otherwise empty.
        degrees_of_freedom: The residuals that are data, less the directions that they determine.
            None for a likelihood.
    """

    matrix: Tensor
    names: list[str]
    values: Tensor
    stderr: list[Tensor]
    undetermined: list[Tensor]
    on_bound: list[Tensor]
    doubt: str
    degrees_of_freedom: int | None = None
    _fit: tuple[FlatView, Tensor, Callable[[Tensor], Tensor]] | None = field(
        default=None, repr=False
    )

    @classmethod
    def of(
        cls,
        flat: FlatView,
        named: Sequence[tuple[str, Tensor]],
        wanted: Wanted,
        matrix: Tensor,
        doubt: str,
        spare: int | None,
        variances: Callable[[Tensor], Tensor],
    ) -> Covariance:
        """From `Spectrum.covariance` and `Spectrum.variances` over the entries of `flat`."""
        x, diagonal = flat.read().cpu().double(), matrix.diagonal()
        return cls(
            matrix=matrix,
            names=entry_names(flat, named, wanted.columns.tolist()),
            values=x[wanted.columns],
            stderr=wanted.shaped(diagonal.sqrt()),
            undetermined=wanted.shaped(diagonal.isinf()),
            on_bound=wanted.shaped(diagonal.isnan()),
            doubt=doubt,
            degrees_of_freedom=spare,
            _fit=(flat, x, variances),
        )

    @property
    def is_minimum(self) -> bool:
        """Whether the point is a minimum, with no `doubt`. If not, the errors mean little."""
        return not self.doubt

    @property
    def correlation(self) -> Tensor:
        """Like `matrix`. An entry with no finite error has NaN."""
        errors = self.matrix.diagonal().sqrt()
        return (self.matrix / errors / errors[:, None]).clamp_(-1, 1)

    def propagate(self, fn: Callable[[], Tensor]) -> tuple[Tensor, Tensor]:
        """The tensor that `fn()` computes from the parameters, and its errors to first order.

        The data may determine it even where they do not determine the parameters. Entries on a
        bound are held, and what depends on those alone has NaN.

        Example:
            >>> from torch_guarded_agd import covariance
            >>> data = torch.tensor([9.0, 10.0, 11.0, 14.0], dtype=torch.float64)
            >>> side = data.mean().requires_grad_()
            >>> area, error = covariance(side, lambda: data - side).propagate(lambda: side**2)
            >>> f"{area:.0f} ± {error:.0f}"
            '121 ± 24'
        """
        if self._fit is None:
            raise ValueError("A saved result has lost its parameters. Call covariance again.")
        flat, x, variances = self._fit
        if not torch.equal(flat.read().cpu().double(), x):
            raise ValueError("The parameters have changed since. Call covariance again.")
        with torch.inference_mode(False), eagerly(), full_precision():
            with torch.enable_grad():
                value = fn()
                if not (isinstance(value, Tensor) and value.numel()):
                    raise TypeError(f"fn returned {describe(value)}; it must return a tensor.")
                outputs = Residuals.of(value, Robust()) if value.requires_grad else None
            with torch.no_grad():
                errors = variances(_slopes(outputs, flat)).sqrt().to(value.dtype.to_real())
        errors = torch.view_as_complex(errors.view(-1, 2)) if value.is_complex() else errors
        errors = errors.view(value.shape).to(value.device)
        return value.detach(), errors.masked_fill(~value.isfinite(), math.nan)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_fit": None}  # Copies of the parameters would be of no use.

    def __str__(self) -> str:
        errors = self.matrix.diagonal().sqrt().tolist()
        entries = zip(self.names[:_MOST_ROWS], self.values.tolist(), errors, strict=False)
        rows = [("name", "value", "error"), *((n, f"{v:.6g}", _error(e)) for n, v, e in entries)]
        a, b, c = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = [f"{name:<{a}}  {value:>{b}}  {error:>{c}}" for name, value, error in rows]
        if len(errors) > _MOST_ROWS:
            lines.append(f"and {len(errors) - _MOST_ROWS:,} more")
        if count := errors.count(math.inf):
            lines.append(
                f"The data do not determine {count} of the entries: the loss does not rise along "
                "some mix of them. Fix one, or add data."
            )
        if any(map(math.isnan, errors)):
            lines.append("The other errors are for the entries on a bound held there.")
        if self.doubt:
            lines.append(
                f"This is not a minimum to trust, so the errors mean little: {self.doubt}."
            )
        return "\n".join(lines)


def entry_names(
    flat: FlatView, named: Sequence[tuple[str, Tensor]], columns: Sequence[int]
) -> list[str]:
    """Such as "weight[0, 1]", for these entries of a flat vector."""
    name_of = {id(param): name for name, param in reversed(named)}
    starts = [*accumulate(flat.sizes, initial=0)]

    def name(column: int) -> str:
        param = flat.params[i := bisect_right(starts, column) - 1]
        index = [*map(int, np.unravel_index(column - starts[i], flat.shapes[i]))]
        part = (".real", ".imag")[index.pop()] if param.is_complex() else ""
        return f"{name_of[id(param)]}{index or ''}{part}"

    return [*map(name, columns)]


def _slopes(outputs: Residuals | None, flat: FlatView) -> Tensor:
    """On the host, a row for each output."""
    workspace = Workspace.near(flat.device, room(flat.device), Ranks(False))
    jacobian = outputs and Jacobian(replace(outputs, strong_zeros=StrongZeros()), flat, workspace)
    if not (jacobian and jacobian.passes.graph.reached):
        raise ValueError(
            "What fn returns does not depend on the parameters. Compute it from those very "
            "tensors, and not from copies or from .item()."
        )
    return jacobian.dense().cpu()


def _error(error: float) -> str:
    if math.isnan(error):
        return "on a bound"
    return "undetermined" if error == math.inf else f"{error:.3g}"
