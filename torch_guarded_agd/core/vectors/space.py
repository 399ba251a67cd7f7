"""Inner products and random vectors: the only operations that know about shards and devices."""

from __future__ import annotations

import math
import random
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .flat import FlatView
from .kernels import as_written, is_autocast
from .ranks import Ranks

_FLOAT32_SQUARES = (1e-28, 1e36)
"""Squared norms that float32 sums without overflow, and without losing terms to underflow."""

_RESCALE = 2.0**70
"""A vector outside that range is scaled by this and read again. Not all devices have float64."""

_SHORT, _FEW_PAIRS = 512, 4
"""Up to this length, and from this many pairs, stacking is quicker than a launch for each pair."""

_ROTATION_SLICES = 16
"""A basis is rotated in this many slices, so the scratch space is a sixteenth of it."""

_CPU_BLOCK = 2**20
"""A CPU takes longer vectors in blocks, since it adds term by term and so loses digits."""

_DEVICE_BLOCK = 2**24
"""A GPU takes longer vectors in blocks, since its matrix routines may count entries in 32 bits."""


def along(x: Tensor, direction: Tensor, t: float, out: Tensor | None = None) -> Tensor:
    """x + t·direction. Too large a `t` overflows to a failed trial instead of raising."""
    if abs(t) < 1e38:
        return torch.add(x, direction, alpha=t, out=out)
    return torch.add(x, direction * t, out=out)


def on_host(values: Sequence[float] | Sequence[Sequence[float]]) -> Tensor:
    """A float64 CPU tensor, where small dense algebra belongs."""
    return torch.tensor(values, dtype=torch.float64, device="cpu")


class Space:
    """The Euclidean space of flat vectors. Every result is the same on all ranks.

    A *basis* is a matrix whose rows are vectors. `block` is the most entries to work on at once.
    `fused` runs a kernel on vectors of one length and on numbers, and may compile it first.
    """

    def __init__(self, flat: FlatView, ranks: Ranks) -> None:
        self.dimension, self.dtype, self.device = flat.dimension, flat.dtype, flat.device
        self.ranks = ranks
        self.fused: Callable[..., Sequence[Tensor]] = as_written
        self.sizes, self.shapes = flat.sizes, flat.shapes
        self.block = _CPU_BLOCK if self.device.type == "cpu" else _DEVICE_BLOCK
        self._is_host = self.device.type == "cpu"
        # The usual case has a short path, which skips what it would not use.
        self._is_whole = self.dimension <= self.block and not is_autocast(self.device)

    def dots(
        self,
        *pairs: tuple[Tensor, Tensor],
        sums: Sequence[Tensor] = (),
        means: Sequence[Tensor] = (),
    ) -> list[float]:
        """Inner products, sums over the shards, and means over the ranks, in one read.

        The scalars in `means` may be on any device.
        """
        values = self._products(pairs, sums, means)
        if self.dtype == torch.float64:
            return values
        low, high = _FLOAT32_SQUARES
        scales = {
            id(a): _RESCALE if value < low else 1 / _RESCALE
            for value, (a, b) in zip(values, pairs, strict=False)
            if a is b and (value < low or value > high)
        }
        if not scales:
            return values
        factors = [(scales.get(id(a), 1.0), scales.get(id(b), 1.0)) for a, b in pairs]
        scaled = [(a * p, b * q) for (a, b), (p, q) in zip(pairs, factors, strict=True)]
        unscaled = [v / p / q for v, (p, q) in zip(self._products(scaled), factors, strict=True)]
        return unscaled + values[len(pairs) :]

    def dot(self, a: Tensor, b: Tensor) -> float:
        """aᵀb."""
        return self.dots((a, b))[0]

    def norm(self, vector: Tensor) -> float:
        """The Euclidean norm."""
        return math.sqrt(self.dot(vector, vector))

    def any(self, flags: Tensor) -> bool:
        """Whether any entry is true, on any rank."""
        return self.ranks.any(bool(flags.any()), self.device)

    def split(self, vector: Tensor) -> Sequence[Tensor]:
        """Views of the part of `vector` that belongs to each parameter."""
        return vector.split_with_sizes(self.sizes)

    def blocks(self, *vectors: Tensor) -> list[tuple[Tensor, ...]]:
        """Matching parts of `vectors`, or of a basis, to keep intermediate results short.

        A CPU takes several times as long to get a long new vector as to fill it.
        """
        if vectors[0].shape[-1] <= self.block:
            return [vectors]
        return list(zip(*(vector.split(self.block, -1) for vector in vectors), strict=True))

    def gap(self, a: Tensor, b: Tensor) -> Tensor | None:
        """Σ|a − b| over this rank's entries, left on the device. None if it is known to be 0."""
        if a is b or (self._is_host and self.ranks.size == 1 and a.equal(b)):
            return None
        return _total([torch.dist(left, right, 1) for left, right in self.blocks(a, b)])

    def project(self, basis: Tensor, vector: Tensor) -> Tensor:
        """The inner products of `vector` with the rows of `basis`, left on the device."""
        if self._is_whole:
            return self.ranks.total(basis.mv(vector))
        return self.ranks.total(_total([_mv(*block) for block in self.blocks(basis, vector)]))

    def coordinates(self, basis: Tensor, vector: Tensor) -> Tensor:
        """`project`, read back to the host."""
        return self.project(basis, vector).cpu().double()

    def combine(self, basis: Tensor, weights: Tensor) -> Tensor:
        """The sum of the rows of `basis` times `weights`, which may be on the host."""
        if not basis.shape[0]:  # `mv` may leave its output unwritten then.
            return basis.new_zeros(basis.shape[1])
        if weights.dtype != self.dtype or not (self._is_host and weights.is_cpu):
            weights = self.upload(weights)
        if self._is_whole:
            return basis.t().mv(weights)
        result = basis.new_empty(basis.shape[1])
        for block, out in self.blocks(basis, result):
            torch.mv(block.T, weights, out=out)
        return result

    def upload(self, values: Tensor) -> Tensor:
        """`values` on the device. CUDA stages such a copy at once, so there is no need to wait."""
        return values.to(self.dtype).to(self.device, non_blocking=self.device.type == "cuda")

    def rotate(self, basis: Tensor, rotation: Tensor) -> None:
        """Overwrite the first rows of `basis` with `rotation @ basis`."""
        rotation = self.upload(rotation)
        for columns in basis.chunk(_ROTATION_SLICES, dim=1):
            scratch = columns.new_empty(len(rotation), columns.shape[1])
            columns[: len(rotation)] = torch.mm(rotation, columns, out=scratch)

    def zeros(self, rows: int, columns: int | None = None) -> Tensor:
        """A matrix on the device: room for a basis, unless `columns` is given."""
        columns = sum(self.sizes) if columns is None else columns
        return torch.zeros(rows, columns, dtype=self.dtype, device=self.device)

    def axes(self, reached: Sequence[bool]) -> Tensor:
        """The basis of unit vectors along each coordinate that the loss reaches."""
        mask = torch.tensor(reached, device="cpu").repeat_interleave(on_host(self.sizes).long())
        columns = mask.nonzero().flatten()
        own = [len(columns) * (shard == self.ranks.shard) for shard in range(self.ranks.shards)]
        counts = [round(count) for count in self.ranks.highest(own, self.device)]
        basis = torch.zeros(sum(counts), len(mask), dtype=self.dtype, device="cpu")
        first = sum(counts[: self.ranks.shard])
        basis[torch.arange(first, first + len(columns), device="cpu"), columns] = 1
        return basis.to(self.device)

    def gaussian(self, seed: int, draw: int, reached: Sequence[bool]) -> Tensor:
        """The `draw`-th standard normal vector of `seed`, zero where the loss does not reach.

        It is drawn on the host, so a checkpoint continues the same stream on any device.
        """
        stream = random.Random(f"{seed} {self.ranks.shard}").getrandbits(32)
        generator = torch.Generator().manual_seed(stream + draw)
        vector = torch.randn(sum(self.sizes), generator=generator, dtype=self.dtype, device="cpu")
        for piece, used in zip(self.split(vector), reached, strict=True):
            if not used:
                piece.zero_()
        return vector.to(self.device)

    def _products(
        self,
        pairs: Sequence[tuple[Tensor, Tensor]],
        sums: Sequence[Tensor] = (),
        means: Sequence[Tensor] = (),
    ) -> list[float]:
        is_short = self.dimension <= _SHORT and len(pairs) >= _FEW_PAIRS
        if not (is_short and len({a.numel() for a, _ in pairs}) == 1):
            dot = torch.dot if self._is_whole else self._dot_in_blocks
            return self._read([*[dot(a, b) for a, b in pairs], *sums], means)
        # These are the wanted entries of a Gram matrix. A product for all of it takes longer.
        left, right = zip(*pairs, strict=True)
        products = torch.stack(left).mul_(torch.stack(right)).sum(1)
        if self._is_host and self.ranks.size == 1:
            return products.tolist() + self._read([*sums], means)
        return self._read([*products, *sums], means)

    def _dot_in_blocks(self, a: Tensor, b: Tensor) -> Tensor:
        return _total([left.dot(right) for left, right in self.blocks(a, b)])

    def _share(self, mean: Tensor) -> Tensor:
        """This shard's part of a mean, on the device."""
        if mean.device != self.device or not mean.is_floating_point():
            mean = mean.to(self.dtype).to(self.device)
        return mean / self.ranks.shards if self.ranks.shards > 1 else mean

    def _read(self, sums: list[Tensor], means: Sequence[Tensor] = ()) -> list[float]:
        if self.ranks.size > 1:  # One rank's loss may have another dtype, as math.inf has.
            scalars = torch.stack([*sums, *map(self._share, means)])
            return self.ranks.total(scalars.double()).tolist()
        if self._is_host:  # A CPU has no queue to wait for, so single reads beat a stack.
            return [*map(Tensor.item, sums), *map(float, means)]
        near = [self._share(mean) for mean in means if mean.device == self.device]
        values = torch.stack(sums + near).tolist() if sums or near else []
        if len(near) == len(means):
            return values
        read = iter(values[len(sums) :])
        own = [next(read) if mean.device == self.device else float(mean) for mean in means]
        return values[: len(sums)] + own


def _total(terms: list[Tensor]) -> Tensor:
    return torch.stack(terms).sum(0) if len(terms) > 1 else terms[0]


def _mv(matrix: Tensor, vector: Tensor) -> Tensor:
    """With `out=`, an autocast region around `step` does not apply."""
    return torch.mv(matrix, vector, out=matrix.new_empty(matrix.shape[0]))
