"""What `covariance` returns, and its table."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor

from ..core.vectors.flat import FlatView

_MOST_ROWS = 60
"""A longer table is cut short."""


@dataclass(frozen=True)
class Covariance:
    """The uncertainty of fitted parameters. A complex entry counts as two real ones.

    Attributes:
        matrix: In float64 on the host, over the entries of the parameters that are not frozen. An
            entry with no finite error has NaN off the diagonal.
        names, values: Those of the matrix's entries.
        stderr: A tensor like each parameter. It is infinite where the data do not determine the
            entry, NaN on a bound, and 0 if the parameter is frozen.
        undetermined, on_bound: A mask like each parameter.
        doubt: Why the point is not a minimum; empty if it is one.
    """

    matrix: Tensor
    names: list[str]
    values: Tensor
    stderr: list[Tensor]
    undetermined: list[Tensor]
    on_bound: list[Tensor]
    doubt: str

    @classmethod
    def of(
        cls, flat: FlatView, named: Sequence[tuple[str, Tensor]], matrix: Tensor, doubt: str
    ) -> Covariance:
        """From `Spectrum.covariance` over the entries of `flat`."""
        undetermined, on_bound = matrix.diagonal().isinf(), matrix.diagonal().isnan()

        def like_params(vector: Tensor) -> list[Tensor]:
            pieces = flat.unflatten(vector.to(flat.dtype).to(flat.device))
            own = dict(zip(map(id, flat.params), pieces, strict=True))
            return [own[id(p)] if id(p) in own else torch.zeros_like(p) for _, p in named]

        name_of = {id(param): name for name, param in reversed(named)}
        names = [entry for p in flat.params for entry in _entries(name_of[id(p)], p)]
        free, held = ([p != 0 for p in like_params(mask)] for mask in (undetermined, on_bound))
        stderr = like_params(matrix.diagonal().sqrt())
        return cls(matrix, names, flat.read().cpu().double(), stderr, free, held, doubt)

    @property
    def is_minimum(self) -> bool:
        """If not, the errors mean little."""
        return not self.doubt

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
            lines.append(f"This is not a minimum, so the errors mean little: {self.doubt}.")
        return "\n".join(lines)


def _error(error: float) -> str:
    if math.isnan(error):
        return "on a bound"
    return "undetermined" if error == math.inf else f"{error:.3g}"


def _entries(name: str, param: Tensor) -> list[str]:
    indices = (", ".join(map(str, index)) for index in product(*map(range, param.shape)))
    parts = (".real", ".imag") if param.is_complex() else ("",)
    return [f"{name}{index and f'[{index}]'}{part}" for index in indices for part in parts]
