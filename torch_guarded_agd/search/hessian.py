"""Hessian-vector products, from whatever the closure allows."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.evaluation.oracle import Stuck
from ..core.record import Record
from ..core.run import Run
from ..core.vectors.point import Point
from ..core.vectors.space import along

_AGREEMENT = 0.1
"""Relative gap between double backward and differences beyond which the former is wrong."""


@dataclass(eq=False)
class Hessian(Record):
    """∇²f at a point, as an operator.

    A closure that only returns its loss is differentiated twice. Any other gets central differences
    of the gradient, at two calls a product. The first product of a run is taken both ways, since
    double backward silently skips an operation that can be differentiated only once.
    With bounds, it is the Hessian of the `movable` entries.

    Attributes:
        narrowing: By how much failed evaluations have shortened the difference's step.
    """

    point: Point
    narrowing: float = 1.0

    def times(self, run: Run, unit: Tensor) -> Tensor:
        """The product with a unit vector."""
        product = self._double_backward(run, unit) if run.double_backward else None
        if product is None:
            product = movable(run, self.point, self._differences(run, unit))
            if (
                run.double_backward is None
                and (exact := self._double_backward(run, unit)) is not None
            ):
                gap, size = run.space.norm(exact - product), run.space.norm(product)
                run.double_backward = gap <= _AGREEMENT * size
                product = exact if run.double_backward else product
        run.count("hessian_products")
        return product

    @staticmethod
    def accuracy(run: Run) -> float:
        """The error of a product, relative to the Hessian's norm."""
        return run.rounding.eps ** (1 / 2 if run.bounds.count else 2 / 3)

    def exact(self, run: Run, vector: Tensor) -> Tensor | None:
        """The product by double backward, on all entries; None if the closure does not allow it."""
        oracle = run.oracle
        if (slope := oracle.slope(self.point)) is None:
            return None
        try:
            with oracle.passes():
                params = oracle.flat.params
                parts = torch.autograd.grad(slope, params, vector, True, allow_unused=True)
        except RuntimeError:  # Some operation has no second derivative.
            return None
        product = oracle.signed(oracle.flat.gather(parts))
        return sum((penalty.times(vector) for penalty in oracle.penalties), product)

    def ends(self, run: Run, vector: Tensor, h: float) -> tuple[Point, Point] | None:
        """The points ±h·vector from here, moved inside the bounds; None if the closure fails."""
        centre = run.bounds.interior(self.point.x, vector, h)
        ahead, behind = (run.oracle.evaluate(along(centre, vector, t)) for t in (h, -h))
        return (behind, ahead) if ahead.ok and behind.ok else None

    def _double_backward(self, run: Run, unit: Tensor) -> Tensor | None:
        product = self.exact(run, unit)
        if product is not None and math.isfinite(run.space.norm(product)):
            return movable(run, self.point, product)
        run.double_backward = False
        return None

    def _differences(self, run: Run, unit: Tensor) -> Tensor:
        while not (ends := self.ends(run, unit, h := _spacing(run, self.point) / self.narrowing)):
            self.narrowing *= 16
            if self.narrowing * run.rounding.eps > 1:
                raise Stuck
        return (ends[1].g - ends[0].g).div_(2 * h)


def movable(run: Run, point: Point, vector: Tensor) -> Tensor:
    """`vector` on the entries that no gradient pushes against a bound, and that have some room."""
    return run.bounds.movable(point, vector, 2 * _spacing(run, point))


def _spacing(run: Run, point: Point) -> float:
    """With bounds it is shorter: a difference moved away from one has a first-order error."""
    spacing = run.rounding.eps ** (1 / 2 if run.bounds.count else 1 / 3) * (1 + point.norm)
    return min(spacing, run.oracle.max_step / 4)
