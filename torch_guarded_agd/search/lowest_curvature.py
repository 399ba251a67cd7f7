"""Is this point a minimum or a saddle?"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.evaluation.evaluator import Closure
from ..core.evaluation.oracle import Stuck
from ..core.evaluation.precision import full_precision
from ..core.optim.opening import standalone_run
from ..core.options import POSITIVE, SEED
from ..core.vectors.ranks import GroupOption
from .lanczos import Lanczos

_RELATIVE_ACCURACY = 1e-6
"""The default accuracy as a share of ‖H‖. A question asked once can afford a sharp answer."""


class Curvature(NamedTuple):
    """An eigenvalue of the Hessian, and its unit eigenvector as one tensor per parameter."""

    value: float
    direction: list[Tensor]


def lowest_curvature(
    params: Tensor | Iterable[Tensor],
    closure: Closure,
    *,
    tol: float | None = None,
    seed: int = 0,
    process_group: GroupOption = None,
) -> Curvature:
    """The smallest eigenvalue of the Hessian at the parameters, and its direction.

    It is found by Lanczos, without forming the Hessian. The parameters and their `.grad` are left
    as they were. Frozen and unused parameters take no part, and get a zero direction.

    Args:
        params: The parameters, as for an optimizer but without groups.
        closure: Returns the loss. One that leaves `backward` out is called once, and gets exact
            products. Any other gets central differences, at two calls a product and an error of
            about eps^⅔.
        tol: How far above the true eigenvalue the answer may be. The default is 10⁻⁶ of the
            Hessian's norm, or the dtype's limit.
        seed: Picks the random start.
        process_group: As for an optimizer.

    Returns:
        `value` and `direction`, which is a unit vector with a tensor for each parameter.

    Example:
        >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        >>> value, direction = lowest_curvature([x], lambda: x[0] ** 2 - 3 * x[1] ** 2)
        >>> round(value, 6)
        -6.0
    """
    tol, seed = POSITIVE.or_none().check("tol", tol), SEED.check("seed", seed)
    tensors = [params] if isinstance(params, Tensor) else list(params)
    with full_precision(), standalone_run(tensors, closure, process_group) as run:
        try:
            pair = Lanczos.start(run, run.best, seed, tol, _RELATIVE_ACCURACY).search(run)
        except Stuck:
            raise ValueError(
                f"The loss has no Hessian here: however near the parameters, {run.tally.failure}."
            ) from None
        flat = run.oracle.flat
        parts = dict(zip(map(id, flat.params), flat.unflatten(pair.vector), strict=True))
        direction = [parts[id(p)] if id(p) in parts else torch.zeros_like(p) for p in tensors]
    return Curvature(pair.value, direction)
