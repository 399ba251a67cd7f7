"""The robust losses, with the definitions of SciPy's `least_squares`."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ..core.options import POSITIVE, Rules, one_of

Function = Callable[[Tensor], Tensor]

_LOSSES: dict[str, tuple[Function, Function]] = {
    "soft_l1": (lambda z: 2 * z / ((1 + z).sqrt() + 1), lambda z: (1 + z).rsqrt()),
    "huber": (
        lambda z: z.where(z <= 1, 2 * z.clamp(min=1).sqrt() - 1),
        lambda z: z.clamp(min=1).rsqrt(),
    ),
    "cauchy": (Tensor.log1p, lambda z: 1 / (1 + z)),
}
"""ρ(z) and its derivative."""

ROBUST_RULES: Rules = {"robust": one_of(*_LOSSES).or_none(), "robust_scale": POSITIVE}


class Robust(NamedTuple):
    """A residual r costs scale²·ρ(|r|²/scale²). With no `name`, ρ(z) = z."""

    name: str | None = None
    scale: float = 1.0

    @classmethod
    def checked(cls, name: str | None, scale: float) -> Robust:
        """From the user's options."""
        pairs = zip(ROBUST_RULES.items(), (name, scale), strict=True)
        return cls(*(rule.check(key, value) for (key, rule), value in pairs))

    def costs(self, squares: Tensor) -> Tensor:
        """Each residual's part of the loss, from its square."""
        if self.name is None:
            return squares
        return _LOSSES[self.name][0](squares / self.scale**2) * self.scale**2

    def slopes(self, squares: Tensor) -> Tensor:
        """ρ′, of a loss that has a `name`."""
        return _LOSSES[str(self.name)][1](squares / self.scale**2)

    def weights(self, squares: Tensor) -> Tensor | None:
        """√ρ′. Residuals times these have a sum of squares that touches the loss from above."""
        return self.slopes(squares).sqrt() if self.name else None
