"""The pattern of a whole Jacobian, and the Jacobian that it gives, once that has been checked."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import accumulate

import torch
from torch import Tensor

from ...core.formulas import MARGIN
from ...core.record import Record
from ..graph import Graph
from ..linearisation import Linearisation
from ..residuals import Residuals
from ..workspace import Workspace
from .gathers import Changed, Gathered, stacked
from .layout import Layout
from .probing import Probed
from .slopes import Slopes, Value

BYTES = 32
"""What an entry of J takes, with its indices and its share of the plans."""

_SPARSE = 1 / 8
"""A Jacobian is sparse if at most this share of its entries is not 0."""


class SparseJacobian(Linearisation):
    """J, with the weights of a robust loss. Its rows are in the residuals' own order."""

    def __init__(
        self, layout: Layout, values: Tensor, residuals: Residuals, workspace: Workspace
    ) -> None:
        self.layout, self.workspace, weights = layout, workspace, residuals.weights()
        self.unweighted = values
        self.weights = None if weights is None else workspace.take(weights)
        self.values = values if self.weights is None else values * layout.at_rows(self.weights)
        self.residuals = self.arrange(residuals)

    def times(self, vector: Tensor) -> Tensor:
        return self.layout.times(self.values, vector)

    def transposed_times(self, vector: Tensor) -> Tensor:
        return self.layout.transposed_times(self.values, vector)

    def column_squares(self) -> Tensor:
        return self.layout.transposed_times(self.values.square(), torch.ones_like(self.residuals))


@dataclass(eq=False)
class Pattern(Record):
    """Each tensor of residuals is read at its gathers, as far as that works, and else probed.

    Attributes:
        sizes: The sizes of the tensors.
        pieces, parts: The patterns, and the tensor that each belongs to.
    """

    sizes: list[int]
    pieces: list[Gathered | Probed]
    parts: list[int]

    @classmethod
    def find(cls, slopes: Slopes, residuals: Residuals, may_read: bool = True) -> Pattern | None:
        """None unless J is sparse, and fits into the budget."""
        most = int(_SPARSE * sum(residuals.sizes) * slopes.flat.dimension)
        budget = room = int(min(slopes.workspace.budget / BYTES, 2**31 - 2))
        pattern = cls(residuals.sizes, [], [])
        for index, output in _outputs(residuals).items():
            try:
                read = Gathered.find(slopes, output, room) if may_read else None
            except RuntimeError:  # Probing needs nothing of torch's inner workings.
                read = None
            pieces: list[Gathered | Probed] = [read] if read else []
            left = read.unread if read else Graph.behind([output.like], slopes.flat.params).reached
            if left:
                if (probed := Probed.find(slopes, output, left, min(room, most))) is None:
                    return None
                pieces.append(probed)
            pattern.pieces += pieces
            pattern.parts += [index] * len(pieces)
            if (room := room - sum(piece.count(slopes) for piece in pieces)) < 0:
                return None
        # The pieces may count an entry several times. Only the layout has each once.
        is_sparse = budget - room <= most or len(pattern._laid_out(slopes)) <= most
        return pattern if pattern.pieces and is_sparse else None

    @property
    def passes(self) -> int:
        """How many passes `jacobian` takes."""
        return 1 + sum(piece.passes for piece in self.pieces)

    def jacobian(self, slopes: Slopes, residuals: Residuals) -> SparseJacobian | None:
        """None if this is not its pattern."""
        outputs = _outputs(residuals)
        if residuals.sizes != self.sizes or not outputs.keys() >= set(self.parts):
            return None
        layout = self._laid_out(slopes)
        try:
            pairs = zip(self.pieces, self.parts, strict=True)
            raw = torch.cat([piece.values(slopes, outputs[part]) for piece, part in pairs])
        except (Changed, RuntimeError):
            return None
        values = layout.assemble(raw.nan_to_num_(0.0, 0.0, 0.0), self._places)
        squares = layout.assemble(raw.square_(), self._places)
        if not self._is_right(slopes, outputs, values, squares):
            return None
        return SparseJacobian(layout, values, residuals, slopes.workspace)

    def _laid_out(self, slopes: Slopes) -> Layout:
        if "_layout" not in vars(self):
            firsts, entries = [0, *accumulate(self.sizes)], [p.entries(slopes) for p in self.pieces]
            firsts = [*(firsts[part] for part in self.parts), firsts[-1]]
            self._layout, self._places = stacked(slopes, entries, firsts)
        return self._layout

    def _is_right(
        self, slopes: Slopes, outputs: dict[int, Value], values: Tensor, squares: Tensor
    ) -> bool:
        """Compare wᵀJ with a backward pass, column by column.

        The random w gives each row a length of about 1, so a faint row counts like any other. The
        `squares` are summed over the terms of each value, since those may cancel.
        """
        layout, take = self._layout, slopes.workspace.take
        lengths = layout.times(squares, slopes.zeros(layout.shape[1]) + 1).sqrt_()
        eps = max(slopes.flat.eps, *(torch.finfo(o.like.dtype).eps for o in outputs.values()))
        for own in lengths.split(self.sizes):  # A row may be all rounding.
            own.clamp_(min=eps**0.5 * own.where(own > 0, torch.nan).nanmedian().nan_to_num())
        shortest = lengths.where(lengths > 0, lengths.max()).min()
        random = torch.rand(len(lengths), generator=torch.Generator().manual_seed(0), device="cpu")
        w = take(random + random.round() - 1) / lengths.where(lengths > 0, shortest)
        w = w.nan_to_num_(0.0, 1.0, -1.0).div_(w.abs().max())  # `matrix_exp` needs small seeds.
        seeds = torch.cat([own for i, own in enumerate(w.split(self.sizes)) if i in outputs])
        truth = slopes.pull([*outputs.values()], seeds, slopes.params)
        allowed = layout.transposed_times(squares, w.square()).sqrt_().mul_(eps ** (1 / 3))
        # A column may be all rounding too, as where a quaternion is divided by its length.
        for own in allowed.split(slopes.flat.sizes):
            own += MARGIN * eps ** (1 / 6) * own.mean()
        errors = (layout.transposed_times(values, w) - truth).abs_()
        return not (errors > allowed).any()


def _outputs(residuals: Residuals) -> dict[int, Value]:
    parts = enumerate(residuals.parts)
    return {i: Value.of(part) for i, part in parts if part.requires_grad and part.numel()}
