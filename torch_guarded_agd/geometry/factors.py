"""Factors for weight tensors: P acts on a matrix V as c·A·V·B.

A⁻¹ and B⁻¹ are the covariances of the rows and of the columns of the gradient changes Y. Each is
measured after the other has been divided out: A⁻¹ ≈ ΣYBYᵀ and B⁻¹ ≈ ΣYᵀAY. Over conjugate steps
Σyyᵀ/sᵀy is the Hessian, so P tends to its inverse if the Hessian is a Kronecker product.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.record import Record
from ..core.vectors.kernels import anywhere, product
from .blocks import Batch
from .padding import Padding
from .units import Units

_DECAY = 0.95
"""The weight that a pair keeps with each later one."""

_FLOOR = 1e-6
"""The share of its mean variance that a covariance gets added. It bounds the condition number."""

_FIRST_FLOOR = 3.0
"""The floor starts here and falls as 1/pairs², so that a factor starts near the identity."""

_EARLY = 8
"""For this many pairs, the factors are decomposed after each. Wide networks then need about 5%
fewer calls."""

_REFRESH = 3
"""After those pairs, the factors are decomposed once in this many, or in the geometry's period."""

_LEAST_SHARE = 3e-4
"""The steps have left a matrix out if it has less than this share of them."""


@dataclass(eq=False)
class Side(Record):
    """The factors for the rows of a stack of matrices. Pass transposes to use it for the columns.

    A factor is block-diagonal, and each field is a batch of k × k blocks. k may be 1.

    Attributes:
        covariance: The running sum.
        stiffness, factor: That sum after damping, as of the last `refresh`, and its inverse.
    """

    covariance: Tensor
    stiffness: Tensor
    factor: Tensor

    @classmethod
    def identity(cls, like: Tensor, rows: int, k: int) -> Side:
        """For `rows` rows in all, in blocks of `k`."""
        eye = torch.eye(k, dtype=like.dtype, device=like.device).repeat(rows // k, 1, 1)
        return cls(torch.zeros_like(eye), eye, eye.clone())

    def refresh(self, sizes: Tensor, damping: float, floor: float) -> None:
        """Compute the factors from the covariances. Nothing here waits for the device.

        A covariance first gets `damping` times its diagonal, and `floor` times its mean variance.
        `sizes` are each matrix's rows without the padding.
        """
        covariance = self.covariance
        variances = covariance.diagonal(dim1=1, dim2=2)
        total = variances.reshape(len(sizes), -1).sum(1).add_(torch.finfo(variances.dtype).tiny)
        scale = total.div_(sizes).mul_(1 + damping + floor)[:, None]
        stiffness = (covariance.view(len(sizes), -1) / scale).view(covariance.shape)
        stiffness.diagonal(dim1=1, dim2=2).mul_(1 + damping).add_(floor / (1 + damping + floor))
        self.stiffness = stiffness
        if stiffness.shape[1] == 1:
            self.factor = stiffness.reciprocal()
        else:
            root = self.root()
            self.factor = product(root.mT, root)

    def root(self) -> Tensor:
        """Triangular blocks R with RᵀR = `factor`."""
        lower = anywhere(torch.linalg.cholesky_ex, self.stiffness).L
        eye = torch.eye(lower.shape[1], dtype=lower.dtype, device=lower.device)
        return anywhere(torch.linalg.solve_triangular, lower, eye, upper=False, left=False)


class Sample(NamedTuple):
    """Gradient changes Y for a stack of matrices, with their products, and ⟨AY, YB⟩ for each."""

    Y: Tensor
    AY: Tensor
    YB: Tensor
    squares: Tensor


class Kronecker(NamedTuple):
    """The tensors of `Factors` that each step works on. Compiled code can take them as inputs."""

    c: Tensor
    A: Tensor
    B: Tensor
    row_covariance: Tensor
    column_covariance: Tensor

    @classmethod
    def each_of(cls, tensors: Sequence[Tensor]) -> list[Kronecker]:
        """From the tensors of several, one after another."""
        count = len(cls._fields)
        return [cls(*tensors[i : i + count]) for i in range(0, len(tensors), count)]

    def apply(self, V: Tensor) -> Tensor:
        """c·A·V·B for each matrix."""
        return _times(self.A, _times(self.B, V.mT).mT).mul_(self.c[:, None, None])

    def sample(self, Y: Tensor) -> Sample:
        """Measure gradient changes. This changes nothing."""
        AY, YB = _times(self.A, Y), _times(self.B, Y.mT).mT
        return Sample(Y, AY, YB, (AY * YB).sum((1, 2)))

    def learn(self, sample: Sample) -> None:
        """Add a sample to the covariances. All count the same, so none can dominate."""
        Y = sample.Y / sample.squares.clamp(min=torch.finfo(sample.Y.dtype).tiny)[:, None, None]
        for total, left, right in (
            (self.row_covariance, sample.YB, Y),
            (self.column_covariance, sample.AY.mT, Y.mT),
        ):
            total.baddbmm_(_split(left, total), _split(right, total).mT, beta=_DECAY)


@dataclass(eq=False)
class Factors(Record):
    """P for a batch of matrices.

    Attributes:
        members, shapes: Which of the parameters they are, and their shapes as matrices.
        shape: What they are padded to.
        units: The number c of each.
        pairs: How many have been learned.
    """

    members: list[int]
    shapes: list[list[int]]
    shape: list[int]
    rows: Side
    columns: Side
    units: Units
    pairs: int = 0

    @classmethod
    def start(cls, batch: Batch, shapes: list[list[int]], c: Units) -> Factors:
        """P = c·I."""
        rows, columns = (
            Side.identity(c.p, len(shapes) * side, k)
            for side, k in zip(batch.shape, batch.blocks, strict=True)
        )
        return cls(batch.members, shapes, list(batch.shape), rows, columns, c)

    @cached_property
    def padding(self) -> Padding:
        """It is no part of the saved state."""
        return Padding(self.members, self.shapes, self.shape, self.units.p)

    @property
    def kronecker(self) -> Kronecker:
        """As of the last `count_pair`."""
        rows, columns = self.rows, self.columns
        return Kronecker(
            self.units.p, rows.factor, columns.factor, rows.covariance, columns.covariance
        )

    def measure(self, S: Tensor, Y: Tensor) -> tuple[Tensor, Sample]:
        """sᵀP⁻¹s for each matrix, and a sample whose `squares` are yᵀPy."""
        rows, columns, root = self.rows, self.columns, self.units.p.sqrt()[:, None, None]
        S = S / root
        steps = _times(rows.stiffness, S).mul_(_times(columns.stiffness, S.mT).mT)
        return steps.sum((1, 2)), self.kronecker.sample(Y * root)

    def count_pair(self, damping: float, floors: Sequence[float], period: int) -> None:
        """After `Kronecker.learn`. The factors are computed anew if that is due."""
        self.pairs += 1
        if self.pairs < _EARLY or self.pairs % max(_REFRESH, period) == 0:
            least, sides = max(_FIRST_FLOOR / self.pairs**2, _FLOOR), (self.rows, self.columns)
            for side, sizes, floor in zip(sides, self.padding.sides, floors, strict=True):
                side.refresh(sizes, damping, max(floor, least))

    def learn_numbers(self, steps: Tensor, sample: Sample, weight: float) -> None:
        """Take in the result of `measure`, which this overwrites."""
        self.units.learn(steps, sample.squares, weight, _LEAST_SHARE)

    def roots(self) -> list[Tensor]:
        """For each matrix, a dense R with RᵀR = P."""
        A, B = (side.root().chunk(len(self.members)) for side in (self.rows, self.columns))
        return [
            torch.kron(_corner(a, m), _corner(b, n)).mul_(c)
            for a, b, (m, n), c in zip(A, B, self.shapes, self.units.p.sqrt(), strict=True)
        ]


def _times(blocks: Tensor, matrices: Tensor) -> Tensor:
    """A block-diagonal matrix times each of the `matrices`."""
    return product(blocks, _split(matrices, blocks)).view(matrices.shape)


def _split(matrices: Tensor, blocks: Tensor) -> Tensor:
    return matrices.reshape(*blocks.shape[:2], -1)


def _corner(blocks: Tensor, size: int) -> Tensor:
    """The block-diagonal matrix without its padding."""
    return torch.block_diag(*blocks)[:size, :size].contiguous()
