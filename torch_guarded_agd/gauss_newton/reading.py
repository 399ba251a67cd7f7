"""Reading the Jacobian of a network from its graph, in a few backward passes.

A weight's gradient is Σ δaᵀ, over the rows of the products that use it. If each row feeds just one
residual, then a residual's gradient is the same sum over its own rows. One pass, seeded with ones,
gives δ for all of them. Another, seeded with the residuals' numbers, multiplies each row by the
number of its owner. That pass is not needed if the rows are in the residuals' order, as they
mostly are, so that is tried first.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product

import torch
from torch import Tensor

from .graph import Node, Use
from .grouping import ResidualGroup, groupings, term_numbers
from .passes import GraphPasses

_PADDING = 4
"""Each residual gets room for as many rows as the one with most. That may waste this factor."""

_MOST_TERMS = 16
"""A group that is joined from more terms than this has them checked in this many sets."""


@dataclass
class Block:
    """One use's share of the gradients of one group's residuals.

    Attributes:
        slots: For each residual, the rows of `inputs` that feed it. None if they are in order.
        deltas: δ of those rows, and 0 in the slots that are not needed.
    """

    inputs: Tensor | None
    slots: Tensor | None
    deltas: Tensor
    transposed: bool

    def factors(self, rows: slice | Tensor) -> tuple[Tensor, Tensor]:
        """L and R for these residuals. The share of residual i is L[i]ᵀR[i]."""
        deltas = self.deltas[rows]
        if self.inputs is None:
            return deltas, torch.ones_like(deltas[..., :1])
        if self.slots is None:
            inputs = self.inputs.unflatten(0, self.deltas.shape[:2])[rows]
        else:
            inputs = self.inputs[self.slots[rows]]
        return (inputs, deltas) if self.transposed else (deltas, inputs)


@dataclass
class Reading:
    """The columns of J for some parameters, in a form that is no larger than the graph.

    Attributes:
        grouping: Which way of grouping and placing the rows this is.
        blocks: For each weight that has passed the check, a list for each group.
        doubts: For each parameter that is not read, why not.
        passes: How many backward passes this took.
    """

    groups: list[ResidualGroup] = field(default_factory=list)
    grouping: int = 0
    blocks: dict[int, list[list[Block]]] = field(default_factory=dict)
    doubts: dict[int, str] = field(default_factory=dict)
    passes: int = 0

    @classmethod
    def of(cls, passes: GraphPasses, first: int = 0, sums: int = 0) -> Reading:
        """Try the groupings from the `first` on, until one serves all parameters. Keep the best.

        For a sketch with some `sums`, the check takes no further pass, and so may miss a fault in
        a faint term. That is enough: the loss judges its step, and no ending rests on it.
        """
        graph = passes.graph
        uses = {i: own for i, own in graph.uses.items() if i not in graph.unknown}
        size = sum(passes.weights[i].numel() for i in uses)
        best = cls(doubts=dict.fromkeys(uses, "is cheaper to do that way"))
        spent = 0
        most = min(size // 4, len(passes.w) // 4, math.isqrt(sums) or size)
        ways = groupings(passes.outputs, most) if uses else ()
        found = [*enumerate(product(ways, (True, False)))]
        for grouping, (groups, in_order) in found[first:] + found[:first]:
            reading = cls(groups, grouping)
            try:
                reading._read(passes, uses, in_order, by_terms=not sums)
            except Exception as error:  # Whatever is wrong, the passes can still do the work.
                reading.blocks, reading.doubts = {}, dict.fromkeys(uses, f"is not read: {error}")
            spent += reading.passes
            if in_order and reading.doubts:
                continue
            if not best.groups or reading.size(passes) > best.size(passes):
                best = reading
            if not best.doubts:
                break
        best.passes = spent
        best.settle(passes)
        return best

    def order(self, sizes: Sequence[int]) -> Tensor:
        """The residuals' indices, group by group."""
        return torch.cat([entries + sum(sizes[:part]) for part, entries in self.groups])

    def settle(self, passes: GraphPasses) -> None:
        """A parameter is read only if all its uses are, and all the weights that it makes."""
        self.doubts |= {i: f"is used by {name}" for i, name in passes.graph.unknown.items()}
        for i, computed in passes.computed.items():
            if doubt := self.doubts.pop(i, ""):
                self.doubts |= dict.fromkeys(computed.params, f"makes a weight that {doubt}")
        for i in [*self.blocks]:
            if self.doubts.keys() >= (passes.computed[i].params if i in passes.computed else {i}):
                del self.blocks[i]

    def size(self, passes: GraphPasses) -> int:
        """How many weights have been read."""
        return sum(passes.weights[i].numel() for i in self.blocks)

    def _read(
        self, passes: GraphPasses, uses: dict[int, list[Use]], in_order: bool, by_terms: bool
    ) -> None:
        nodes = list(dict.fromkeys(use.node for own in uses.values() for use in own))
        inputs = {use: use.inputs() for own in uses.values() for use in own if use.inputs}
        written = {param.untyped_storage() for param in passes.params}
        for use, rows in inputs.items():  # An operand may be a parameter, which trials overwrite.
            inputs[use] = rows.clone() if rows.untyped_storage() in written else rows
        room = max(2 * passes.entries, passes.workspace.budget / 8 / passes.w.element_size())
        self.blocks = {i: [] for i in uses}
        for group in self.groups:
            ones, digits, base = self._seeded(passes, group, nodes, in_order)
            for i, own in uses.items():
                blocks = []
                for use in (use for use in own if use.node in ones):
                    deltas = use.rows(ones[use.node])
                    placed: tuple[Tensor | None, Tensor] | None
                    if in_order:
                        placed = _in_order(deltas, len(group.entries))
                    else:
                        owners = _owners(deltas, [use.rows(d[use.node]) for d in digits], base)
                        placed = _placed(deltas, owners, len(group.entries))
                    if placed:
                        slots, deltas = placed
                        blocks.append(Block(inputs.get(use), slots, deltas, use.transposed))
                        room -= deltas.numel()
                self.blocks[i].append(blocks)
            if room < 0:
                raise MemoryError("the residuals have too many columns")
        for i in self._failures(passes, by_terms):
            self.doubts[i] = "feeds several residuals from one row, as through BatchNorm"
            del self.blocks[i]

    def _failures(self, passes: GraphPasses, by_terms: bool) -> set[int]:
        """Each term of each group is checked by itself: a faint one is lost beside the others."""
        if not by_terms:
            ws = [passes.w.split(passes.sizes)[part][entries] for part, entries in self.groups]
            return {
                i
                for i, blocks in self.blocks.items()
                if not agrees(blocks, ws, passes.truth[i], passes.tolerance)
            }
        terms, checks = term_numbers(passes.outputs) % _MOST_TERMS, []
        for index, group in enumerate(self.groups):
            own = group.entries + sum(passes.sizes[: group.part])
            checks += [(index, own, terms[own] == term) for term in terms[own].unique()]
        failed, truths = set(), [passes.truth[i] for i in self.blocks]
        for index, own, is_in in checks:
            own = own.to(passes.w.device)
            w = passes.w[own] * is_in.to(own.device)
            if len(checks) > 1:
                seeds = passes.among_all(self.groups[index], w)
                truths, self.passes = [*passes.backward(seeds, [*self.blocks])], self.passes + 1
            for (i, blocks), truth in zip(self.blocks.items(), truths, strict=True):
                if not agrees([blocks[index]], [w], truth, passes.tolerance):
                    failed.add(i)
        return failed

    def _seeded(
        self, passes: GraphPasses, group: ResidualGroup, nodes: list[Node], in_order: bool
    ) -> tuple[dict[Node, Tensor], list[dict[Node, Tensor]], int]:
        """δ for seeds of 1, and for seeds of 1 plus each digit of the residuals' numbers."""
        base = max(int(0.5 / passes.tolerance), 2)  # So that rounding cannot change a digit.
        numbers = torch.arange(len(group.entries), device="cpu")
        places = range(0 if in_order else math.ceil(math.log(len(numbers), base)))
        digits = [0 * numbers, *(numbers // base**k % base for k in places)]
        self.passes += len(digits) * passes.outputs[group.part].requires_grad
        ones, *others = (passes.deltas(group, digit + 1, nodes) for digit in digits)
        return ones, others, base


def _in_order(deltas: Tensor, count: int) -> tuple[None, Tensor]:
    """`Block.slots` and `Block.deltas`. It raises unless each residual can have as many rows."""
    return None, deltas.unflatten(0, (count, -1))


def _owners(deltas: Tensor, digits: list[Tensor], base: int) -> Tensor:
    """On the host, the residual that each row feeds; −1 for none."""
    largest = torch.linalg.vector_norm(deltas, math.inf, dim=1, keepdim=True)
    unit = deltas / largest
    sums = torch.stack([(unit * other).sum(1) for other in (deltas, *digits)]).cpu().double()
    places = base ** torch.arange(len(digits), device="cpu")[:, None]
    owners = ((sums[1:] / sums[0] - 1).round_().clamp_(0, base - 1) * places).sum(0)
    return owners.where(sums.isfinite().all(0), -1).long()


def _placed(deltas: Tensor, owners: Tensor, count: int) -> tuple[Tensor, Tensor] | None:
    """`Block.slots` and `Block.deltas`. None if there are no rows, or no even layout."""
    (live,) = (owners >= 0).nonzero(as_tuple=True)
    owners, order = owners[live].clamp_(max=count - 1).sort(stable=True)
    counts = owners.bincount(minlength=count)
    width = int(counts.max())
    if not 0 < count * width <= _PADDING * (len(live) + count):
        return None
    slots = torch.full((count, width), -1, device="cpu")
    ranks = torch.arange(len(live), device="cpu") - (counts.cumsum(0) - counts)[owners]
    slots[owners, ranks] = live[order]
    slots = slots.to(deltas.device)
    return slots, deltas[slots].mul_((slots >= 0)[..., None])


def agrees(groups: list[list[Block]], ws: Sequence[Tensor], truth: Tensor, tol: float) -> bool:
    """Whether some groups' blocks give wᵀJ, to within `tol` of the size of its terms."""
    error, size = truth.flatten().clone(), truth.norm()
    for blocks, w in zip(groups, ws, strict=True):
        for block in blocks:
            left, right = block.factors(slice(None))
            left, right = (left * w.to(left)[:, None, None]).flatten(0, 1), right.flatten(0, 1)
            error -= (left.T @ right.to(left)).flatten()
            size = size + (left.norm(dim=1) * right.norm(dim=1)).norm()
    return bool(error.norm() <= tol * size)
