"""Three ways to solve for a damped step. Each finds the v that minimises

    ‖r + J(v − at)‖² + 2·pushᵀv + t·‖v/scale‖²,

where r is the vector of residuals at the step `at`. An entry whose scale is 0 does not move.
"""

from __future__ import annotations

from functools import cached_property
from itertools import chain

import torch
from torch import Tensor

from ..core.formulas import MARGIN
from ..core.vectors.kernels import anywhere
from .linearisation import Linearisation, Tiled
from .prices import prices_on
from .workspace import Workspace

FEW = 100
"""Up to this many parameters, QR costs little beside the passes."""

_PROBES = 8
"""Random vectors that estimate a trace."""

_EPS = torch.finfo(torch.float64).eps


class System:
    """`rescale`, then `damp`, then `solve`. Each can be repeated without those before it.

    Attributes:
        LEAST: The least damping that the arithmetic can feel, for columns of length 1.
    """

    LEAST = _EPS

    def __init__(self, jacobian: Linearisation) -> None:
        self.jacobian, self.workspace = jacobian, jacobian.workspace

    @staticmethod
    def choose(rows: int, columns: int, workspace: Workspace) -> type[System] | None:
        """The cheapest that fits into the budget, for all ranks' `rows`."""
        if columns <= FEW and workspace.holds(4 * columns**2):
            return Orthogonal
        shared = workspace.ranks.size == 1 or workspace.holds(2 * rows * columns)
        if rows < columns and shared and workspace.holds(rows**2):
            return Wide
        return Tall if workspace.holds(columns**2) else None

    @staticmethod
    def work(rows: int, columns: int) -> float:
        """The operations of the square matrix, and of about three factors."""
        side = min(rows, columns)
        return 1.2 * rows * columns * side + 2 * side**3

    def column_squares(self) -> Tensor:
        """The diagonal of JᵀJ."""
        return self.jacobian.column_squares()

    def curvature(self, v: Tensor) -> Tensor:
        """‖Jv‖²."""
        return self.workspace.mean(self.jacobian.times(v).square().sum())

    def rescale(self, scale: Tensor) -> None:
        """Set `scale`."""
        self.scale = scale

    def damp(self, t: float) -> bool:
        """Set `t`. Returns False if it is lost in rounding."""
        raise NotImplementedError

    def solve(self, r: Tensor, at: Tensor, push: Tensor) -> Tensor:
        """The step."""
        raise NotImplementedError

    def directions(self) -> float:
        """About how many the last damping has left to be fitted: Σ λ/(λ + t), over JᵀJ."""
        size, generator = len(self._root), torch.Generator().manual_seed(0)
        signs = 2 * torch.randint(2, (size, _PROBES), generator=generator, device="cpu") - 1
        half = torch.linalg.solve_triangular(self._root, self.workspace.take(signs), upper=False)
        return size - self._t * half.square().sum().item() / _PROBES

    def _factor(self, matrix: Tensor, t: float) -> bool:
        """The Cholesky factor of `matrix` + t, in place."""
        self._t = t
        matrix.diagonal().add_(t)
        info = torch.empty((), dtype=torch.int32, device=matrix.device)
        self._root, _ = torch.linalg.cholesky_ex(matrix.T, out=(matrix.T, info))
        return not info.item()

    def _inverse(self, vector: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self._root, vector[:, None], upper=False)
        return torch.linalg.solve_triangular(self._root.T, half, upper=True)[:, 0]


class Orthogonal(System):
    """For a curve fit: J = QR, which keeps all the digits. R is small, and on the host.

    Attributes:
        reduced: A row for each direction that J determines. Its square is JᵀJ.
        svd: The `scaled_svd` of R.
    """

    jacobian: Tiled

    LEAST = (1e3 * _EPS) ** 2  # With less, a step drifts along redundant directions.

    def __init__(self, jacobian: Tiled) -> None:
        super().__init__(jacobian)
        self._lengths, _, values, vectors = self.svd = scaled_svd(triangular_factor(jacobian))
        seen = values > values[0] * _EPS * MARGIN * jacobian.columns  # The others are noise.
        self.reduced = values[seen, None] * vectors[seen] * self._lengths
        self._project = (
            vectors[seen] / values[seen, None] / self._lengths.where(self._lengths > 0, 1)
        )

    def column_squares(self) -> Tensor:
        return self.workspace.take(self._lengths.square())

    def curvature(self, v: Tensor) -> Tensor:
        return (self.reduced @ v.cpu()).square().sum()

    def damp(self, t: float) -> bool:
        self._root_t, scaled = t**0.5, self.reduced * self.scale.cpu()
        damping = torch.diag(scaled.new_full(scaled.shape[1:], self._root_t))
        self._qr = torch.linalg.qr(torch.cat([scaled, damping]))
        return True

    def solve(self, r: Tensor, at: Tensor, push: Tensor) -> Tensor:
        scale, (Q, R) = self.scale.cpu(), self._qr
        target = self.reduced @ at.cpu() - self._project @ self.jacobian.transposed_times(r).cpu()
        right = Q.T @ torch.cat([target, scale * push.cpu() / -self._root_t])
        z = torch.linalg.solve_triangular(R, right[:, None], upper=True)[:, 0]
        return self.workspace.take(z * scale)


class Tall(System):
    """For more residuals than parameters: JᵀJ, summed over the tiles."""

    def __init__(self, jacobian: Tiled) -> None:
        super().__init__(jacobian)
        gram = self.workspace.empty(jacobian.columns, jacobian.columns).zero_()
        for _, tile in jacobian.tiles():
            _add_lower_half(gram, tile.T)
        self._gram = self.workspace.mean(_mirrored(gram))
        self._scratch = torch.empty_like(gram)

    def column_squares(self) -> Tensor:
        return self._gram.diagonal().clone()

    def curvature(self, v: Tensor) -> Tensor:
        return v @ (self._gram @ v)

    def damp(self, t: float) -> bool:
        scaled = torch.mul(self._gram, self.scale, out=self._scratch).mul_(self.scale[:, None])
        return self._factor(scaled, t)

    def solve(self, r: Tensor, at: Tensor, push: Tensor) -> Tensor:
        downhill = self._gram @ at - self.jacobian.transposed_times(r) - push
        return self.scale * self._inverse(self.scale * downhill)


class Wide(System):
    """For more parameters than residuals: JJᵀ, by Woodbury's identity."""

    jacobian: Tiled

    def rescale(self, scale: Tensor) -> None:
        self.scale, jacobian = scale, self.jacobian
        if self.workspace.ranks.size > 1:
            scaled = self.workspace.stacked(torch.cat([t * scale for _, t in jacobian.tiles()]))
            _add_lower_half(self._gram.zero_(), scaled)
        else:
            for rows, tile in jacobian.tiles():
                scaled = tile * scale.square()
                for earlier, other in chain(jacobian.tiles(rows.start), [(rows, tile)]):
                    self._gram[rows, earlier].addmm_(scaled, other.T, beta=0)
        _mirrored(self._gram)

    def damp(self, t: float) -> bool:
        return self._factor(self._scratch.copy_(self._gram), t)

    def solve(self, r: Tensor, at: Tensor, push: Tensor) -> Tensor:
        v, jacobian = self._solution(r, at, push), self.jacobian
        if not push.any():
            return v
        # A short step is then the difference of two long ones, so its error is solved for too.
        pull = (self._t * v / self.scale.square()).nan_to_num_(0.0)
        gradient = jacobian.transposed_times(r + jacobian.times(v - at)) + push + pull
        return v + self._solution(0 * r, 0 * at, gradient)

    def _solution(self, r: Tensor, at: Tensor, push: Tensor) -> Tensor:
        squares, ranks = self.scale.square(), self.workspace.ranks
        alone = squares * push / -self._t
        dual = self._inverse(self.workspace.stacked(r + self.jacobian.times(alone - at)))
        own = dual.split(self._counts)[ranks.rank] * ranks.size**0.5
        return alone - squares * self.jacobian.transposed_times(own)

    @cached_property
    def _counts(self) -> list[int]:
        return self.workspace.counts(self.jacobian.rows)

    @cached_property
    def _gram(self) -> Tensor:
        return self.workspace.empty(sum(self._counts), sum(self._counts))

    @cached_property
    def _scratch(self) -> Tensor:
        return torch.empty_like(self._gram)


def triangular_factor(jacobian: Tiled, weights: Tensor | None = None) -> Tensor:
    """On the host, an R with RᵀR = JᵀJ: by QR, a tile at a time. `weights` scale the rows."""
    R = torch.zeros(jacobian.columns, jacobian.columns, dtype=torch.float64, device="cpu")
    for rows, tile in jacobian.tiles():
        tile = tile if weights is None else tile * weights[rows, None]
        own = torch.linalg.qr(tile, "r").R.cpu()
        is_first = rows.start == 0 and len(own) == len(R)
        R = own if is_first else torch.linalg.qr(torch.cat([own, R]), "r").R
    if (workspace := jacobian.workspace).ranks.size > 1:
        R = workspace.stacked(workspace.take(R)).cpu()
    return R


def scaled_svd(root: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The lengths of its columns, and U, Σ and Vᵀ once those are scaled to 1."""
    lengths = torch.linalg.vector_norm(root, dim=-2)
    scaled = root / lengths.where(lengths > 0, 1)[..., None, :]
    return lengths, *anywhere(torch.linalg.svd, scaled, full_matrices=False)


def _add_lower_half(square: Tensor, rows: Tensor) -> None:
    """square += rows·rowsᵀ, at least on and below the diagonal. That saves nearly half."""
    for start in range(0, len(rows), panel := prices_on(rows.device).panel):
        stop = start + panel
        square[start:stop, :stop].addmm_(rows[start:stop], rows[:stop].T)


def _mirrored(square: Tensor) -> Tensor:
    """Fill in what `_add_lower_half` has left out."""
    for start in range(0, len(square), panel := prices_on(square.device).panel):
        stop = start + panel
        corner = square[start:stop, start:stop].tril()
        square[start:stop, start:stop] = corner + corner.tril(-1).T
        square[start:stop, stop:] = square[stop:, start:stop].T
    return square
