"""The pairs' Hessian estimate restricted to the free entries, as in L-BFGS-B.

Masking H gives the wrong matrix: the step needs the inverse of a part of H⁻¹. With the held entries
A, the free ones F and a diagonal h in place of γP, Woodbury's formula gives that inverse as

    h + UᵀK⁻¹U,    U = [S; Y·h],    K = [S_A h⁻¹ S_Aᵀ, E; Eᵀ, −D − Y_F h Y_Fᵀ],

where Eᵢⱼ is sᵢᵀyⱼ over A if pair i is the newer one, and −sᵢᵀyⱼ over F if not. An entry that comes
to be held adds ttᵀ to K, for its column t of [S/√h; Y·√h]. So K is updated, and seldom rebuilt.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.geometry import PLAIN
from ..core.record import Record
from ..core.run import Run
from ..core.vectors.kernels import anywhere, product

MOST_PAIRS = 100
"""With more pairs than this, solving with K takes longer than the calls that it saves."""

_REBUILD_WORK = 1e5
"""While P changes, K is rebuilt as often as so many multiplications a step allow."""

_OLDEST_UNITS = 8
"""While P changes, K is rebuilt at least once in this many pairs."""

_SLICE = 2**14
"""K is built from this many columns at a time, to keep the scratch space small."""


@dataclass(eq=False)
class Restriction(Record):
    """K without D, summed over this rank's entries. Its indices are: S or Y, then the pair.

    Attributes:
        held: 1 on A and 0 on F.
        units, gamma, kind: h, and the γ and the kind of P that it was made from.
        count, rebuilt: `Pairs.count` as of the last update and the last rebuild; −1 for never.
    """

    K: Tensor
    held: Tensor
    units: Tensor
    gamma: float = 1.0
    kind: int = PLAIN
    count: int = -1
    rebuilt: int = -1

    @classmethod
    def empty(cls, run: Run, capacity: int) -> Restriction:
        """For up to `capacity` pairs."""
        m, zeros = min(capacity, MOST_PAIRS), run.space.zeros
        return cls(zeros(2 * m, 2 * m).view(2, m, 2, m), zeros(1)[0], zeros(1)[0])

    def times(
        self, run: Run, Z: Tensor, D: Tensor, count: int, g: Tensor, scale: float, free: Tensor
    ) -> Tensor:
        """−Hg on the `free` entries, where `scale` is −γ. Z is [S, Y], of `count` pairs so far."""
        k, held, gamma = D.shape[0], (~free).to(g.dtype), -scale
        K, newest = self.K[:, :k, :, :k], (count - 1) % k
        if self._is_stale(run, count, k):
            self.units = run.geometry.diagonal(torch.ones_like(g), gamma)
            self.gamma, self.kind, self.rebuilt = gamma, run.geometry.kind, count
            self._rebuild(K, Z, held, newest)
        else:
            self._follow(K, Z, held)
        self.held, self.count, h = held, count, self.units

        s, y = Z[:, newest]
        V = torch.stack([(s * held).div_(h), (held - 1).mul_(y), g])
        sums = product(torch.stack([V, V * h]), Z.mT).transpose(0, 1)
        for side in (0, 1):  # The newest pair has taken the place of the oldest.
            K[side, newest] = K[:, :, side, newest] = sums[side]
        system = run.space.ranks.total(torch.cat([K.reshape(2 * k, -1), sums[2].reshape(1, -1)]))
        system.diagonal()[k:].sub_(D, alpha=self.gamma / gamma)
        z = anywhere(torch.linalg.solve_ex, system[:-1], system[-1]).result
        along_s, along_y = map(run.space.combine, Z, z.view(2, k))
        return torch.addcmul(along_s, along_y.add_(g), h).mul_(scale / self.gamma)

    def _is_stale(self, run: Run, count: int, k: int) -> bool:
        if not 0 <= count - self.count <= 1 or self.count < 1 or run.geometry.kind != self.kind:
            return True
        period = min(k * k * run.space.dimension / _REBUILD_WORK, _OLDEST_UNITS)
        return count - self.rebuilt >= (period if self.kind != PLAIN or period < 1 else math.inf)

    def _follow(self, K: Tensor, Z: Tensor, held: Tensor) -> None:
        """Take in the entries that have been held or set free."""
        change = held - self.held
        entries = change.nonzero()[:, 0]
        for part in entries.split(_SLICE) if entries.numel() else ():
            T = _whitened(Z.index_select(2, part), self.units.index_select(0, part))
            K += product(T * change.index_select(0, part), T.T).view(K.shape)

    def _rebuild(self, K: Tensor, Z: Tensor, held: Tensor, newest: int) -> None:
        k = Z.shape[1]
        age = (newest - torch.arange(k, device=Z.device)) % k
        over_held = torch.ones(K.shape, dtype=torch.bool, device=Z.device)
        over_held[0, :, 1], over_held[1, :, 0] = age[:, None] < age, age[:, None] > age
        over_held[1, :, 1] = False
        K.zero_()
        parts = (vectors.split(_SLICE, -1) for vectors in (Z, self.units, held))
        for columns, units, weights in zip(*parts, strict=True):
            T = _whitened(columns, units)
            both = product(torch.cat([T * weights, T * (weights - 1)]), T.T).view(2, *K.shape)
            K += torch.where(over_held, both[0], both[1])


def _whitened(Z: Tensor, units: Tensor) -> Tensor:
    root = units.sqrt()
    return torch.cat([Z[0] / root, Z[1] * root])
