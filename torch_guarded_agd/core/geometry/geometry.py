"""The geometry: a positive definite P that imitates the inverse Hessian.

It is learned from the pairs of a step s and its gradient change y, so it costs no closure call.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ..record import Record
from ..vectors.point import Point, Secant
from ..vectors.space import Space
from .blocks import as_matrix, batches, block_sizes, is_network
from .choice import FACTORS, PLAIN, UNITS, Choice
from .factors import Factors, Sample
from .prior import guess_units
from .units import Units

_HEAVIEST = 100.0
"""A pair counts less if P is wrong about it by more than this factor, as after a wild step."""

_SHORTEST = 1e3
"""It also counts less if the step was too short by more than this factor: its y is mostly noise."""

_LEAST_SHARE = 0.3
"""The steps have left an entry out if it has less than this much of an even share of them."""

_DAMPING = (1e-4, 0.03)
"""The least and the most damping of the factors. The most suits networks: their curvature changes
quickly, so few pairs count. On a quadratic all pairs agree, and damping only hides structure."""

_DAMPING_GAIN, _DAMPING_MEMORY = 1e3, 0.1
"""A step asks for a damping of the first times its relative distance from a parabola, and has the
second as its weight."""


class Reading(NamedTuple):
    """What the geometry measures of a pair, still on the device.

    Attributes:
        sums: Σp and Σ1/p, then sᵀP⁻¹s and yᵀPy for each measured kind but the identity.
        steps, changes: s²/p and p·y², entry by entry.
        samples: One for each of the factors, if they were measured.
    """

    sums: list[Tensor]
    steps: Tensor
    changes: Tensor
    samples: list[Sample]


@dataclass(eq=False)
class Geometry(Record):
    """P, of the kind that `choice` names. With no `units` it stays the identity."""

    units: Units | None = None
    factors: list[Factors] = field(default_factory=list)
    choice: Choice = field(default_factory=Choice)
    damping: float = _DAMPING[1]

    @classmethod
    def learning(cls, space: Space, step_size: float, start: Point | None) -> Geometry:
        """Ready to learn, with `step_size` as a guess at the inverse curvature.

        It is the identity, unless the values at `start` show their units.
        """

        def units(count: int) -> Units:
            return Units.start(space.zeros(1, count)[0].add_(1).mul_(step_size), step_size)

        matrices, factors = [as_matrix(shape) for shape in space.shapes], []
        shapes = [shape for shape in matrices if shape]
        for shape, blocks in block_sizes(shapes, sum(space.sizes), space.dtype.itemsize).items():
            for members in batches(matrices, shape, space.block):
                factors.append(Factors.start(members, shape, blocks, units(len(members))))
        choice = Choice(FACTORS if space.ranks.any(bool(factors), space.device) else UNITS)
        if space.ranks.any(is_network(space.shapes), space.device):
            choice.trust_factors()
        guess = guess_units(space, start) if start and choice.richest == UNITS else None
        if guess is None:
            return cls(units(sum(space.sizes)), factors, choice)
        choice.trust_units()
        return cls(Units.start(guess, step_size), factors, choice)

    @property
    def kind(self) -> int:
        """`PLAIN`, `UNITS` or `FACTORS`."""
        return self.choice.kind

    def first_step(self, plain_step: float) -> float:
        """A first step size along −Pg. A learned P has the scale of the inverse Hessian."""
        return plain_step if self.kind == PLAIN else 1.0

    def unit_lengths(self, like: Tensor, plain_step: float) -> Tensor:
        """For each entry, about how far it moves for a change of 1 in the loss at a minimum."""
        learned = self.learned_units()
        return torch.full_like(like, plain_step**0.5) if learned is None else learned

    def learned_units(self) -> Tensor | None:
        """Those lengths if they are in use, and else None."""
        return None if self.kind == PLAIN or self.units is None else self.units.p.sqrt()

    def diagonal(self, vector: Tensor) -> Tensor:
        """`apply` with the units in place of the factors, so that no entries mix."""
        return vector.clone() if self.kind == PLAIN or self.units is None else self.units.p * vector

    def apply(self, space: Space, vector: Tensor) -> Tensor:
        """P·vector, as a new vector."""
        diagonal = self.diagonal(vector)
        if self.kind != FACTORS or self.units is None or not self.factors:
            return diagonal
        # The factors mix entries. Those whose gradient never changes, as under a mask, stay out.
        live = self.units.changes.sign()
        work = vector * live
        given, pieces = space.split(work), list(space.split(diagonal))
        for factors in self.factors:
            images = factors.apply(factors.stack(given)).flatten(1)
            for member, image in zip(factors.members, images.unbind(), strict=True):
                pieces[member] = image
        return diagonal.lerp_(torch.cat(pieces, out=work), live)

    def root(self, space: Space) -> Tensor:
        """A dense R with RᵀR = P, for a small model. It may have more rows than columns."""
        if self.kind == PLAIN or self.units is None:
            return torch.eye(space.dimension, dtype=space.dtype, device=space.device)
        diagonal = self.units.p.sqrt()
        if self.kind == UNITS:
            return diagonal.diag()
        blocks = [piece.diag() for piece in space.split(diagonal)]
        for factors in self.factors:
            for member, root in zip(factors.members, factors.roots(), strict=True):
                blocks[member] = root
        live = self.units.changes.sign()
        dead = diagonal.diag().index_select(0, (1 - live).cpu().nonzero()[:, 0].to(space.device))
        return torch.cat([torch.block_diag(*blocks).mul_(live), dead])

    def read(self, space: Space, step: Tensor, change: Tensor) -> Reading | None:
        """Measure a pair, for the oracle to fetch with its own numbers. This changes nothing."""
        measured = self.choice.measured
        if measured == PLAIN or self.units is None:
            return None
        p, inverse = self.units.p, self.units.p.reciprocal()
        sums = [p.sum(), inverse.sum()]
        steps, changes = inverse.mul_(step).mul_(step), (change * p).mul_(change)
        sums += [steps.sum(), changes.sum()]
        if measured == UNITS:
            return Reading(sums, steps, changes, [])
        S, Y = space.split(step), space.split(change)
        samples = [factors.sample(factors.stack(S), factors.stack(Y)) for factors in self.factors]
        covered = {member for factors in self.factors for member in factors.members}
        for j, entries in enumerate((steps, changes)):
            others = [piece for i, piece in enumerate(space.split(entries)) if i not in covered]
            sums.append(torch.cat([*others, *(sample[j] for sample in samples)]).sum())
        return Reading(sums, steps, changes, samples)

    def lengths(self, step: Secant, kind: int | None = None) -> tuple[float, float]:
        """√(sᵀP⁻¹s) and √(yᵀPy), for the kind in use unless another is given."""
        kind = self.kind if kind is None else kind
        if kind == PLAIN:
            return step.length, step.grad_change
        s, y = step.sums[2 * kind : 2 * kind + 2]
        return math.sqrt(abs(s)), math.sqrt(abs(y))

    def curvature(self, step: Secant) -> float:
        """A lower bound for the gradient's Lipschitz constant in this geometry; 0 if unknown."""
        s, y = self.lengths(step)
        return y / s if s and y / s < math.inf else 0.0

    def plain_step(self, step: Secant, size: float) -> float:
        """The step size along −g that is as bold as `size` along −Pg; 0 if `step` does not tell."""
        lipschitz = step.gradient_lipschitz
        return size * (self.curvature(step) / lipschitz) if lipschitz else 0.0

    def learn(self, space: Space, step: Secant) -> None:
        """Score the kinds on a step that was probed with this geometry, and learn from it."""
        reading, limits = step.reading, torch.finfo(space.dtype)
        self.choice.steps += 1
        if self.units is None or reading is None:
            return
        lengths = [self.lengths(step, kind) for kind in range(len(step.sums) // 2)]
        floor = max(abs(step.bend), abs(step.start_slope) / _SHORTEST)
        if not (floor > limits.tiny and all(s + y < math.inf for s, y in lengths)):
            return
        self.choice.update(lengths, step.sums[0] * step.sums[1] / space.dimension**2)
        weights = [1 / max(floor, s * y / _HEAVIEST) for s, y in lengths]
        _learn_units(space, self.units, step, reading, weights[UNITS])
        cubic_part = abs(step.end.f - step.start.f - step.trapezoid) / floor
        wanted = min(max(_DAMPING_GAIN * cubic_part, _DAMPING[0]), _DAMPING[1])
        self.damping *= (wanted / self.damping) ** _DAMPING_MEMORY
        for factors, sample in zip(self.factors, reading.samples, strict=False):
            factors.learn(sample, weights[FACTORS], self.damping)


def _learn_units(space: Space, units: Units, step: Secant, reading: Reading, weight: float) -> None:
    """Learn block by block, so that the many passes over a block find it in the cache."""
    start, end, eps = step.start, step.end, torch.finfo(space.dtype).eps
    before = units.p if start.free is None else units.p.clone()
    vectors = end.x, reading.steps, reading.changes, units.p, units.steps, units.changes
    for x, steps, changes, p, all_steps, all_changes in space.blocks(*vectors):
        # A step that rounding has swallowed counts as half a unit in the last place. Otherwise an
        # entry whose unit is too small to move it would get a smaller unit still.
        steps.addcdiv_(changes.sign().mul_(x).mul_(eps / 2).square_(), p)
        part = Units(p, all_steps, all_changes, units.lowest, units.highest)
        part.learn(steps, changes, weight, _LEAST_SHARE / space.dimension)
    if start.free is not None and end.free is not None:
        # An entry that a bound has stopped shows nothing about its unit.
        units.p = torch.where(start.free & end.free, units.p, before)
