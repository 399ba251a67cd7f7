"""Small dense algebra on rows of vectors and matrices. No row can make it raise."""

from __future__ import annotations

import torch
from torch import Tensor

from ..constraints.sqp.rows import dot
from ..core.vectors.kernels import anywhere

ONE_BY_ONE = {"mps"}
"""These devices launch a triangular solve for each matrix, so the host does it for them."""


def norm(vectors: Tensor) -> Tensor:
    """The length of each row, computed without overflow or underflow."""
    largest = vectors.abs().amax(-1).clamp_(min=torch.finfo(vectors.dtype).tiny)
    unit = vectors / largest[:, None]
    return dot(unit, unit).sqrt_().mul_(largest)


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Mᵀv for each row, which is Mv if M is symmetric."""
    return torch.bmm(vectors[:, None], matrices)[:, 0]


def outer(a: Tensor, b: Tensor) -> Tensor:
    """abᵀ."""
    return a[:, :, None] * b[:, None]


def diagonal(matrices: Tensor) -> Tensor:
    """The diagonal of each matrix, as a view."""
    return matrices.diagonal(dim1=1, dim2=2)


def reciprocal(values: Tensor) -> Tensor:
    """1/value, or 0 where that is not finite."""
    return values.reciprocal().nan_to_num_(0.0, 0.0, 0.0)


def masked(vectors: Tensor, mask: Tensor | None) -> Tensor:
    """`vectors` with 0 outside the mask. A mask of None keeps all entries."""
    return vectors if mask is None else vectors * mask


def factor(matrices: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    """The Cholesky factors of `matrices` + shift·I, and a mask of the rows that have one."""
    shifted = matrices.clone()
    diagonal(shifted).add_(shift[:, None])
    roots, info = anywhere(torch.linalg.cholesky_ex, shifted)
    return roots, (info == 0) & diagonal(roots).isfinite().all(1)  # CUDA may let a NaN pass.


def triangular(matrices: Tensor, sides: Tensor, upper: bool) -> Tensor:
    """`torch.linalg.solve_triangular`."""
    if matrices.device.type in ONE_BY_ONE:
        return triangular(matrices.cpu(), sides.cpu(), upper).to(matrices.device)
    return anywhere(torch.linalg.solve_triangular, matrices, sides, upper=upper)


def solve(roots: Tensor, vectors: Tensor) -> Tensor:
    """M⁻¹v for each row, from the Cholesky factor of M."""
    half = triangular(roots, vectors[..., None], upper=False)
    return triangular(roots.mT, half, upper=True)[..., 0]


def inverse(roots: Tensor) -> Tensor:
    """M⁻¹ for each row, from the Cholesky factor of M."""
    identity = torch.zeros_like(roots)
    diagonal(identity).fill_(1)
    half = triangular(roots, identity, upper=False)
    return half.mT @ half
