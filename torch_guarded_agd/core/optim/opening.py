"""Opening a run: the evaluation where the parameters stand, and its checks."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ..evaluation.evaluator import Closure, Evaluation, Evaluator
from ..evaluation.oracle import Oracle, Tally
from ..options import DEFAULT_RETRY_ON
from ..run import Run
from ..vectors.flat import FlatView, check_parameter
from ..vectors.point import Point
from ..vectors.ranks import GroupOption
from .bounds import bounds_of


def begin_run(oracle: Oracle) -> tuple[Run, Evaluation]:
    """A new run from where the parameters stand."""
    point, _, call = oracle.open()
    _check_replicas(oracle, point)
    run = Run(point, point.f, oracle.first_sight(point), oracle.tally, call.reached)
    run.bounds = oracle.bounds
    run.attach(oracle)
    return run, call


@contextmanager
def standalone_run(
    params: Tensor | Iterable[Tensor],
    closure: Closure,
    group: GroupOption,
    bounded: Sequence[Mapping[str, Any]] = (),
) -> Iterator[Run]:
    """A run with no optimizer. The parameters and their `.grad` end as they began.

    `bounded` are param groups with checked bounds. If any, they must hold all the parameters.
    """
    tensors = [params] if isinstance(params, Tensor) else list(params)
    for index, tensor in enumerate(tensors):
        check_parameter(tensor, str(index))
    with torch.inference_mode(False), torch.no_grad():
        flat = FlatView(tensors)
        x, grads = flat.read(), flat.grads()
        (evaluator := Evaluator(flat)).begin(closure, group, DEFAULT_RETRY_ON)
        oracle = Oracle(evaluator, Tally(), bounds_of(bounded, flat, evaluator.space))
        if oracle.is_outside(x):
            raise ValueError("Some parameters are outside lower and upper.")
        try:
            yield begin_run(oracle)[0]
        finally:
            flat.write(x)
            for param, grad in zip(flat.params, grads, strict=True):
                param.grad = grad


def _check_replicas(oracle: Oracle, point: Point) -> None:
    """Refuse to average over ranks that are not solving the same problem."""
    ranks = oracle.space.ranks
    if ranks.size == 1 or ranks.shards > 1:
        return
    # Replicas do the same sums on the same numbers, so their results agree however they round.
    pairs = ((point.x, point.norm), (point.projected, point.grad_norm))
    own = [(vector / (mean or 1.0)).square_().sum().item() for vector, mean in pairs]
    extremes = ranks.highest([*own, *(-value for value in own)], oracle.space.device)
    if not all(math.isclose(extremes[i], -extremes[i + 2], rel_tol=1e-4) for i in range(2)):
        raise ValueError(
            "The ranks hold different parameters or gradients. Wrap the model in "
            "DistributedDataParallel, or pass process_group=False if each rank solves a problem "
            "of its own."
        )
