"""The state of torch.optim.LBFGS: taking over its pairs, and showing its last step."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..core.run import Run
from ..core.vectors.point import Point
from ..quasi_newton.steps import QuasiNewton

TORCH_KEYS = ("d", "t", "old_dirs", "old_stps", "ro", "H_diag", "prev_flat_grad", "prev_loss", "al")
"""What torch keeps beside its two counters. Its `old_stps` are the steps, and `old_dirs` the y."""


def check_torch_state(state: Mapping[str, Any], params: Sequence[Tensor]) -> None:
    """Refuse pairs that are not for these parameters."""
    steps, changes = state.get("old_stps") or [], state.get("old_dirs") or []
    last = [state[key] for key in ("d", "prev_flat_grad") if state.get(key) is not None]
    size = sum(_sizes(params))
    if len(steps) != len(changes):
        raise ValueError("This state is damaged: old_stps and old_dirs differ in length.")
    for vector in (*steps, *changes, *last):
        if not isinstance(vector, Tensor) or vector.shape != (size,):
            raise ValueError(
                f"This state has a vector of shape {tuple(getattr(vector, 'shape', ()))}, but the "
                f"parameters have {size} entries. Build the same model before loading."
            )
        if not vector.isfinite().all():
            raise ValueError("This state is damaged: it has a vector that is not finite.")


def take_pairs(
    run: Run, steps: QuasiNewton, state: Mapping[str, Any], params: Sequence[Tensor]
) -> None:
    """Add torch's pairs to `steps`, and the pair of its last step, which ended at `run.best`."""
    flat, space = run.oracle.flat, run.space

    def trainable(vector: Tensor) -> Tensor:
        pieces = vector.split(_sizes(params))
        return torch.cat([pieces[i] for i in flat.indices]).to(flat.device, flat.dtype)

    old = zip(state.get("old_stps") or [], state.get("old_dirs") or [], strict=True)
    pairs = [(trainable(s), trainable(y)) for s, y in old]
    if all(state.get(key) is not None for key in ("d", "t", "prev_flat_grad")):
        last = trainable(state["d"]) * float(state["t"])
        pairs.append((last, run.best.g - trainable(state["prev_flat_grad"])))
    for s, y in pairs:
        bend, plain, scaled = space.dots((s, y), (y, y), (y, run.geometry.apply(space, y)))
        if 0 < bend < math.inf and plain and scaled:
            steps.pairs.add(run, s, y, bend)
            steps.pairs.gamma, steps.plain_step, steps.scaled = bend / scaled, bend / plain, True


def last_move(run: Run, previous: Point, params: Sequence[Tensor]) -> dict[str, Any]:
    """What torch keeps of the move t·d from `previous`. Sharded parameters get no vectors."""
    flat, sizes = run.oracle.flat, _sizes(params)

    def with_frozen(vector: Tensor) -> Tensor:
        if len(flat.indices) == len(params):
            return vector
        own = dict(zip(flat.indices, run.space.split(vector), strict=True))
        return torch.cat([own.get(i, vector.new_zeros(size)) for i, size in enumerate(sizes)])

    numbers = {"prev_loss": previous.f, "t": 1.0}
    if run.space.ranks.mesh_device is not None:
        return numbers
    d, g = run.best.x - previous.x, previous.g.clone()
    return numbers | {"d": with_frozen(d), "prev_flat_grad": with_frozen(g)}


def _sizes(params: Sequence[Tensor]) -> list[int]:
    return [param.numel() * (1 + param.is_complex()) for param in params]
