"""Penalties: what the oracle adds to the closure's loss. Weight decay is one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from ..options import AUTO
from ..vectors.space import Space


class Penalty(Protocol):
    """A smooth function of the parameters. To change it, give the session a new one."""

    @property
    def findings(self) -> Mapping[str, Any]:
        """The fields of `Report` that describe it."""

    def prepare(self, space: Space, reached: Sequence[bool]) -> None:
        """Take note of which parameters the loss reaches. It is called again if that may change."""

    def at(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """This shard's part of the value, and the gradient."""

    def times(self, vector: Tensor) -> Tensor:
        """The product with its Hessian."""


@dataclass
class WeightDecay:
    """λ/2·‖x‖². `rates` has a number or "auto" for each parameter, and "auto" means `chosen`."""

    rates: Sequence[float | str]
    chosen: float

    @property
    def findings(self) -> Mapping[str, Any]:
        return {"weight_decay": self.chosen if AUTO in self.rates else None}

    def prepare(self, space: Space, reached: Sequence[bool]) -> None:
        """As in torch, an unused parameter has no decay."""
        pairs = zip(self.rates, reached, strict=True)
        rates = [used * (self.chosen if rate == AUTO else float(rate)) for rate, used in pairs]
        self._weights: Tensor | float = rates[0]
        if len(set(rates)) > 1:
            each = space.upload(torch.tensor(rates, dtype=space.dtype, device="cpu"))
            self._weights = torch.cat(list(map(Tensor.expand, each, space.sizes)))

    def at(self, x: Tensor) -> tuple[Tensor, Tensor]:
        gradient = self.times(x)
        return (gradient * x).sum() / 2, gradient

    def times(self, vector: Tensor) -> Tensor:
        return vector * self._weights
