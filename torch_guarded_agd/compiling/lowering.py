"""Small products and factors, written out entry by entry.

Inductor leaves these to a library, which splits the fused code and is slow on thin matrices.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import torch
from torch import Tensor

aten = torch.ops.aten

_THIN = 4
"""A product is written out if one of its three sides is at most this long."""

SMALL = 8
"""Batches of square matrices are written out up to this side. The code grows as its cube."""


def _is_plain(matrix: Tensor) -> bool:
    """Half precision is left to the library, which makes its sums in float32."""
    return matrix.dtype in (torch.float32, torch.float64) and matrix.numel() > 0


def _product(a: Tensor, b: Tensor) -> Tensor:
    (m, k), n = a.shape[-2:], b.shape[-1]
    is_small = a.dim() == 3 and max(m, n) <= SMALL
    if not (_is_plain(a) and _is_plain(b) and (is_small or min(m, k, n) <= _THIN)):
        return a @ b
    if k <= _THIN:
        return reduce(
            torch.add, (a[..., i, None] * b[..., None, i, :] for i in range(k))
        ).contiguous()
    if is_small and _is_transpose(a, b):
        return _gram(a)
    return (a[..., None] * b[..., None, :, :]).sum(-2).contiguous()


def _is_transpose(a: Tensor, b: Tensor) -> bool:
    layouts = [(own.storage_offset(), own.shape, own.stride()) for own in (a, b.mT)]
    return a.untyped_storage() is b.untyped_storage() and layouts[0] == layouts[1]


def _gram(a: Tensor) -> Tensor:
    """aaᵀ. Inductor makes these sums in one pass over `a`, and not in one pass for each."""
    sides = range(a.shape[1])
    lower = [[(a[:, i] * a[:, j]).sum(1) for j in sides[: i + 1]] for i in sides]
    entries = torch.stack([lower[max(i, j)][min(i, j)] for i in sides for j in sides])
    return entries.view(len(sides), len(sides), -1).permute(2, 0, 1)


def _added_product(c: Tensor, a: Tensor, b: Tensor, *, beta: Any = 1, alpha: Any = 1) -> Tensor:
    product = _product(a, b) if alpha == 1 else _product(a, b) * alpha
    return product if beta == 0 else product.add(c, alpha=beta)


def _finite(x: Tensor, *values: float | None) -> Tensor:
    """`nan_to_num`. If all three values are the same, one test does the work of three."""
    if len(values) == 3 and len({*values}) == 1 and values[0] is not None and _is_plain(x):
        return x.where(x.abs() < math.inf, values[0])
    return x.nan_to_num(*values)


def _cholesky(A: Tensor, **options: bool) -> Any:
    if A.dim() != 3 or A.shape[1] > SMALL or not _is_plain(A) or any(options.values()):
        return aten.linalg_cholesky_ex(A, **options)
    sides, zero = range(A.shape[1]), torch.zeros_like(A[:, 0, 0])
    L, info = [[zero for _ in sides] for _ in sides], zero.int()
    for j in sides:
        for i in sides[j:]:
            rest = reduce(torch.sub, (L[i][k] * L[j][k] for k in range(j)), A[:, i, j])
            L[i][j] = rest / L[j][j] if i > j else rest.sqrt()
        info = info.masked_fill((info == 0) & ~(L[j][j] > 0), j + 1)
    return torch.stack([torch.stack([row[j] for row in L]) for j in sides]).permute(2, 1, 0), info


def _solution(A: Tensor, B: Tensor, *, upper: bool, **options: bool) -> Tensor:
    if A.dim() != 3 or B.shape[:-1] != A.shape[:2] or A.shape[1] > SMALL or options:
        return aten.linalg_solve_triangular(A, B, upper=upper, **options)
    x: dict[int, Tensor] = {}
    for i in range(A.shape[1])[:: -1 if upper else 1]:
        rest = reduce(torch.sub, (A[:, i, k, None] * x[k] for k in x), B[:, i])
        x[i] = rest / A[:, i, i, None]
    return torch.stack([x[i].T for i in sorted(x)]).permute(2, 0, 1)


LOWERED: dict[Any, Callable[..., Any]] = {
    aten.mm.default: _product,
    aten.bmm.default: _product,
    aten.addmm.default: _added_product,
    aten.baddbmm.default: _added_product,
    aten.baddbmm_.default: lambda c, *args, **kwargs: c.copy_(_added_product(c, *args, **kwargs)),
    aten.nan_to_num.default: _finite,
    aten.nan_to_num_.default: lambda x, *values: x.copy_(_finite(x, *values)),
    aten.linalg_cholesky_ex.default: _cholesky,
    aten.linalg_solve_triangular.default: _solution,
}
