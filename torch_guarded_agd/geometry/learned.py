"""The geometry: a positive definite P that imitates the inverse Hessian.

It is learned from the pairs of a step s and its gradient change y, so it costs no closure call.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.geometry import FACTORS, PLAIN, UNITS, Geometry
from ..core.vectors.kernels import as_written
from ..core.vectors.point import Point, Secant
from ..core.vectors.space import Space
from . import kernels
from .blocks import as_matrix, batches
from .choice import Choice
from .factors import Factors, Sample
from .layers import has_inputs_first, is_network, layer_spans
from .prior import guess_units
from .trust import Pace, Trust
from .units import Units

_HEAVIEST = 100.0
"""A pair counts less if P is wrong about it by more than this factor, as after a wild step."""

_LEAST_SHARE = 0.3
"""The steps have left an entry out if it has less than this much of an even share of them."""

_LEAST_DAMPING = 1e-4
"""The factors' damping on a quadratic, where all pairs agree. With the most damping, a badly
conditioned Kronecker product takes over twice the calls."""

_MOST_DAMPING = 0.03
"""The damping that suits networks. Their curvature changes quickly, so few pairs count."""

_DAMPING_GAIN = 1e3
"""A step asks for a damping of this many times its relative distance from a parabola."""

_DAMPING_MEMORY = 0.1
"""The weight of the latest step in the damping."""

_EVERY_STEP = (12, 40)
"""The first steps are all measured: this many for a network, and for any other model."""


class Measurement(NamedTuple):
    """What the geometry measures of a pair, still on the device.

    Attributes:
        sums: Σp and Σ1/p, then sᵀP⁻¹s and yᵀPy for each measured kind but the identity.
            With a `Trust`, its `square` comes last.
        steps, changes: s²/p and p·y², entry by entry.
        samples: `Factors.measure` of each of the factors, if they were measured.

    For a step that only the factors learn from, there are no sums, and it has s and y themselves.
    """

    sums: list[Tensor]
    steps: Tensor
    changes: Tensor
    samples: list[tuple[Tensor, Sample]]


@dataclass(eq=False)
class LearnedGeometry(Geometry):
    """P, of the kind that `choice` names. A network has the richest, within its `trust`.

    Attributes:
        period: After the first few steps, one in so many is measured. From the others, only the
            factors learn, which takes a fifth of the launches.
        rates: The `lengths` of the last measured step, over the root of its |sᵀy|.
    """

    units: Units
    factors: list[Factors]
    choice: Choice
    damping: float = _MOST_DAMPING
    trust: Trust | None = None
    period: int = 1
    rates: list[float] = field(default_factory=lambda: [0.0, 0.0])

    @classmethod
    def start(
        cls, space: Space, step_size: float, start: Point | None, pace: Pace, period: int = 1
    ) -> LearnedGeometry:
        """Ready to learn, with `step_size` as a guess at the inverse curvature.

        It is the identity, unless the values at `start` show their units.
        """

        def units(count: int) -> Units:
            return Units.start(space.zeros(1, count)[0].add_(1).mul_(step_size), step_size)

        factors = []
        for batch in batches(space.shapes, space.dtype.itemsize, space.block):
            shapes = [list(as_matrix(space.shapes[member]) or ()) for member in batch.members]
            factors.append(Factors.start(batch, shapes, units(len(shapes))))
        choice = Choice(FACTORS if space.ranks.any(bool(factors), space.device) else UNITS)
        if space.ranks.any(is_network(space.shapes), space.device):
            trust = Trust(layer_spans(space.shapes), pace, has_inputs_first(space.shapes))
            choice.kind, own = choice.richest, units(sum(space.sizes))
            if start:  # Weights are of size 1 or less. What is far larger is in its own unit.
                own.p.mul_(start.x.square().clamp_(min=1)).clamp_(max=own.highest)
                trust.limit(own.p, [each.units.p for each in factors])
            return cls(own, factors, choice, trust=trust, period=period)
        guess = guess_units(space, start) if start else None
        if guess is None:
            return cls(units(sum(space.sizes)), factors, choice, period=period)
        choice.trust_units()
        return cls(Units.start(guess, step_size), factors, choice, period=period)

    @property
    def kind(self) -> int:
        return self.choice.kind

    @property
    def settled_steps(self) -> float:
        return self.choice.settled_steps

    @property
    def is_steady(self) -> bool:
        return self.trust is not None or self.kind == PLAIN

    @property
    def can_be_timid(self) -> bool:
        return self.trust is not None

    def set_timid(self, is_timid: bool) -> None:
        if self.trust:
            self.trust.is_timid = is_timid

    def learned_units(self) -> Tensor | None:
        return None if self.kind == PLAIN else self.units.p.sqrt()

    def diagonal(self, vector: Tensor, scale: float = 1.0) -> Tensor:
        return (
            vector * scale if self.kind == PLAIN else kernels.scaled(self.units.p * vector, scale)
        )

    def apply(self, space: Space, vector: Tensor, scale: float = 1.0) -> Tensor:
        if self.kind != FACTORS or not self.factors:
            return self.diagonal(vector, scale)
        given = vector, scale, self.units.p, self.units.changes
        return self._with_factors(space, kernels.apply_factors, *given)[0]

    def root(self, space: Space) -> Tensor:
        if self.kind == PLAIN:
            return super().root(space)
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

    def read(
        self, space: Space, start: Point, end: Point, step: Tensor, change: Tensor
    ) -> Measurement | None:
        measured = (
            PLAIN if self.period > 1 and self.choice.is_plain_enough else self.choice.measured
        )
        if start.active:  # Factors would mix the held entries with the free ones.
            measured = min(measured, max(self.kind, UNITS))
        if measured == PLAIN or (measured == self.kind and self._rests):
            return Measurement([], step, change, []) if measured == FACTORS else None
        steps, changes, *sums = space.fused(kernels.in_units, self.units.p, step, change)
        last = [self.trust.square(end.x)] if self.trust else []
        if measured == UNITS:
            return Measurement(sums + last, steps, changes, [])
        S, Y = space.split(step), space.split(change)
        samples = [own.measure(own.padding.stack(S), own.padding.stack(Y)) for own in self.factors]
        covered = {member for factors in self.factors for member in factors.members}
        of_matrices = [own for own, _ in samples], [sample.squares for _, sample in samples]
        for entries, own in zip((steps, changes), of_matrices, strict=True):
            others = [piece for i, piece in enumerate(space.split(entries)) if i not in covered]
            sums.append(torch.cat([*others, *own]).sum())
        return Measurement(sums + last, steps, changes, samples)

    def lengths(self, step: Secant, kind: int | None = None) -> tuple[float, float]:
        kind = self.kind if kind is None else kind
        if kind == PLAIN:
            return step.length, step.grad_change
        if not step.sums:
            root = math.sqrt(abs(step.bend))
            return self.rates[0] * root, self.rates[1] * root
        s, y = step.sums[2 * kind : 2 * kind + 2]
        return math.sqrt(abs(s)), math.sqrt(abs(y))

    def learn(self, space: Space, step: Secant) -> None:
        """Score the kinds on a step that was probed with this geometry, and learn from it."""
        reading, limits = step.reading, torch.finfo(space.dtype)
        self.choice.steps += 1
        if not step.sums:
            if reading and limits.tiny < step.grad_change < math.inf:
                change = reading.changes.div_(step.grad_change)
                self._with_factors(space, kernels.learn_factors, change)
                for factors in self.factors:
                    self._count_pair(factors)
            return
        lengths = [self.lengths(step, kind) for kind in range(len(step.sums) // 2)]
        bend = abs(step.bend)
        if not (bend > limits.tiny and all(s + y < math.inf for s, y in lengths)):
            return
        if trust := self.trust:
            trust.update(self.choice.steps, step.sums[-1])
        else:
            self.choice.update(lengths, step.sums[0] * step.sums[1] / space.dimension**2)
        weights = [1 / max(bend, s * y / _HEAVIEST) for s, y in lengths]
        _learn_units(space, self.units, step, reading, weights[UNITS])
        cubic_part = abs(step.end.f - step.start.f - step.trapezoid) / bend
        wanted = min(max(_DAMPING_GAIN * cubic_part, _LEAST_DAMPING), _MOST_DAMPING)
        self.damping *= (wanted / self.damping) ** _DAMPING_MEMORY
        for factors, (steps, sample) in zip(self.factors, reading.samples, strict=False):
            factors.kronecker.learn(sample)
            self._count_pair(factors)
            factors.learn_numbers(steps, sample, weights[FACTORS])
        if trust:
            trust.limit(self.units.p, [factors.units.p for factors in self.factors], step.end.x)
        self.rates = [length / math.sqrt(bend) for length in lengths[self.kind]]

    @property
    def _rests(self) -> bool:
        """Whether the next step goes unmeasured."""
        steps, first = self.choice.steps, _EVERY_STEP[self.trust is None]
        is_settled = min(steps, self.settled_steps) >= first and min(self.rates) > 0
        return is_settled and (steps + 1) % self.period > 0

    def _with_factors(
        self, space: Space, kernel: Callable[..., list[Tensor]], *given: Tensor | float
    ) -> Sequence[Tensor]:
        tensors = [tensor for factors in self.factors for tensor in factors.kronecker]
        paddings = tuple(factors.padding for factors in self.factors)
        # Other models only try their factors, late and briefly, so compiling would never pay.
        run = space.fused if self.trust else as_written
        return run(kernel, *given, *tensors, sizes=(*space.sizes,), paddings=paddings)

    def _count_pair(self, factors: Factors) -> None:
        floors = self.trust.floors if self.trust else (0.0, 0.0)
        factors.count_pair(self.damping, floors, self.period)


def _learn_units(
    space: Space, units: Units, step: Secant, reading: Measurement, weight: float
) -> None:
    """Learn block by block, so that the many passes over a block find it in the cache."""
    start, end, share = step.start, step.end, _LEAST_SHARE / space.dimension
    vectors = [end.x, reading.steps, reading.changes, units.p, units.steps, units.changes]
    if start.free is not None and end.free is not None:
        vectors.append(start.free & end.free)  # An entry that a bound has stopped shows nothing.
    numbers = weight, units.lowest, units.highest
    for x, *rest in space.blocks(*vectors):
        space.fused(kernels.learn_units, x, *numbers, *rest, least_share=share)
