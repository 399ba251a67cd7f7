"""Which entries a covariance is wanted for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from ..core.evaluation.returned import describe
from ..core.vectors.flat import FlatView
from ..core.vectors.ranks import Ranks
from ..gauss_newton.sparse.cut import Cut
from ..gauss_newton.sparse.gathers import sources_of
from ..gauss_newton.sparse.slopes import Slopes, Value
from ..gauss_newton.uncertainty import Wanted
from ..gauss_newton.workspace import Workspace

Named = Sequence[tuple[str, Tensor]]


def wanted_of(of: Any, named: Named) -> Wanted:
    """From the user's `of`, and the parameters. It needs the graphs of the tensors in `of`."""
    flat = FlatView(param for _, param in named)
    starts = accumulate(flat.sizes, initial=0)
    spans = {
        id(param): torch.arange(start, start + size, device="cpu")
        for param, start, size in zip(flat.params, starts, flat.sizes, strict=False)
    }
    if of is None:
        places = [spans.get(id(param)) for _, param in named]
        return Wanted(named, places, torch.arange(flat.dimension, device="cpu"))
    tensors, places, columns, count = _listed(of, named), [], list[Tensor](), 0
    for name, tensor in tensors:
        is_param = any(tensor is param for _, param in named)
        own = spans.get(id(tensor)) if is_param else _picked(name, tensor, flat)
        places.append(None if own is None else torch.arange(count, count + len(own), device="cpu"))
        if own is not None:
            columns, count = [*columns, own], count + len(own)
    if not count:
        raise ValueError("of has no entry that is fitted: it is empty, or its tensors are frozen.")
    return Wanted(tensors, places, torch.cat(columns))


def _listed(of: Any, named: Named) -> list[tuple[str, Tensor]]:
    by_name, name_of = dict(named), {id(param): name for name, param in reversed(named)}
    items = of.items() if isinstance(of, Mapping) else of
    result = []
    for i, item in enumerate(
        [of] if isinstance(of, (Tensor, str)) or not hasattr(items, "__iter__") else items
    ):
        is_pair = isinstance(item, tuple) and len(item) == 2
        name, tensor = item if is_pair else (None, item)
        if isinstance(tensor, str) and tensor not in by_name:
            raise ValueError(f"of names {tensor!r}, but the parameters are {list(by_name)}.")
        if not isinstance(tensor := by_name[tensor] if isinstance(tensor, str) else tensor, Tensor):
            raise TypeError(f"of holds {describe(tensor)}. Give it tensors, or parameters' names.")
        result.append((name_of.get(id(tensor), f"of{i}") if name is None else str(name), tensor))
    return result


def _picked(name: str, tensor: Tensor, flat: FlatView) -> Tensor:
    """The columns of a tensor such as `poses[17]`."""
    workspace = Workspace(torch.device("cpu"), 0, Ranks(False))
    # torch raises either of these for a tensor with no graph.
    with torch.inference_mode(False), torch.no_grad(), suppress(RuntimeError, AssertionError):
        slopes, value = Slopes(flat, workspace, None), Value.of(tensor)
        cut = Cut.of(value, slopes.params)
        is_picked = [own.edge for own in cut.values] == [value.edge] and not cut.computed
        if is_picked and ((columns := sources_of(slopes, cut).long()) >= 0).all():
            return columns
    raise ValueError(
        f"{name!r} in of is not a parameter, nor entries picked from one, such as poses[17]. Pick "
        "them outside torch.no_grad(). For a computed quantity, use the result's propagate."
    )
