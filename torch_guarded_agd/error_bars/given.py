"""What `covariance` and `differentiable` are told of a fit: its parameters and its options."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from torch import Tensor

from ..core.optim.bounds import Bound
from ..core.vectors.flat import check_parameter
from ..core.vectors.ranks import mesh_device
from ..gauss_newton.residuals import is_scalar
from ..gauss_newton.robust import TermLosses

_OPTIONS = ("lower", "upper", "robust", "robust_scale", "weight_decay")


class Given(NamedTuple):
    """`groups` are as an optimizer's, with a name for each parameter. `scales` are as given."""

    groups: list[dict[str, Any]]
    cost: TermLosses
    scales: Any

    @classmethod
    def of(
        cls, owner: str, params: Any, lower: Bound, upper: Bound, robust: Any, robust_scale: Any
    ) -> Given:
        """An optimizer's groups bring their own options."""
        groups = [{"lower": lower, "upper": upper} | group for group in _groups(params)]
        if robust is None and "robust" in groups[0]:
            robust = groups[0]["robust"]
            if isinstance(robust_scale, float) and robust_scale == 1:
                robust_scale = groups[0].get("robust_scale", robust_scale)
        given = cls(groups, TermLosses.checked(robust, robust_scale), robust_scale)
        if not given.named:
            raise ValueError(f"{owner} got no parameters.")
        for name, param in given.named:
            check_parameter(param, repr(name))
        if mesh_device(given.tensors) is not None:
            raise ValueError(f"{owner} cannot use parameters that FSDP2 has sharded.")
        return given

    @property
    def named(self) -> list[tuple[str, Tensor]]:
        """The parameters of all groups."""
        return [
            pair for g in self.groups for pair in zip(g["param_names"], g["params"], strict=True)
        ]

    @property
    def tensors(self) -> list[Tensor]:
        """The same without their names."""
        return [param for group in self.groups for param in group["params"]]

    def group_of(self, param: Tensor) -> dict[str, Any]:
        """The first group that holds this parameter."""
        return next(g for g in self.groups if any(own is param for own in g["params"]))


def is_loss(returned: Any) -> bool:
    """Whether a closure has returned one number, or that and its terms. Else they are residuals."""
    has_terms = isinstance(returned, tuple) and len(returned) == 2
    return is_scalar(returned[0] if has_terms and isinstance(returned[1], Mapping) else returned)


def _groups(params: Any) -> list[dict[str, Any]]:
    items = _listed(params)
    groups = items if items and isinstance(items[0], Mapping) else [{"params": items}]
    result, count = [], 0
    for group in groups:
        own = _listed(group["params"])
        names = group.get("param_names") or [f"p{count + i}" for i in range(len(own))]
        pairs = [p if isinstance(p, tuple) else (n, p) for n, p in zip(names, own, strict=True)]
        for name, param in pairs:
            if not isinstance(param, Tensor):
                raise TypeError(f"Parameter {name!r} is a {type(param).__name__}, not a tensor.")
        options = {key: group[key] for key in _OPTIONS if group.get(key) is not None}
        result.append(
            options | {"params": [p for _, p in pairs], "param_names": [n for n, _ in pairs]}
        )
        count += len(own)
    return result


def _listed(params: Tensor | Iterable[Any]) -> list[Any]:
    if isinstance(params, Tensor):
        return [params]
    return list(params.items() if isinstance(params, Mapping) else params)
