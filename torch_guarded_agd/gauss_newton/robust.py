"""The robust losses, with the definitions of SciPy's `least_squares`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.options import POSITIVE, Rule, Rules, one_of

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


class _ByTerm(Rule):
    """For one value, or a dict of them. That is copied, so a later edit shows as a change."""

    def check(self, name: str, value: Any) -> Any:
        if not isinstance(value, Mapping):
            return super().check(name, value)
        return {str(key): Rule.check(self, f"{name}[{key!r}]", own) for key, own in value.items()}


TERM_RULES: Rules = {key: _ByTerm(rule.text, rule.holds) for key, rule in ROBUST_RULES.items()}


class Robust(NamedTuple):
    """A residual r costs scale²·ρ(|r|²/scale²). With no `name`, ρ(z) = z."""

    name: str | None = None
    scale: float = 1.0

    @classmethod
    def checked(cls, name: str | None, scale: float) -> Robust:
        """From the user's options."""
        return cls(*_checked(ROBUST_RULES, name, scale))

    def by_term(self, terms: Sequence[str]) -> list[Robust]:
        """The same loss for each."""
        return [self] * len(terms)

    def costs(self, squares: Tensor) -> Tensor:
        """Each residual's part of the loss, from its square."""
        if self.name is None:
            return squares
        return _LOSSES[self.name][0](squares / self.scale**2) * self.scale**2

    def slopes(self, squares: Tensor) -> Tensor:
        """ρ′."""
        if self.name is None:
            return torch.ones_like(squares)
        return _LOSSES[self.name][1](squares / self.scale**2)

    def weights(self, squares: Tensor) -> Tensor | None:
        """√ρ′. Residuals times these have a sum of squares that touches the loss from above."""
        return self.slopes(squares).sqrt() if self.name else None


class TermLosses(NamedTuple):
    """The user's options, each of which may be a dict by the names of the closure's terms."""

    names: str | Mapping[str, str | None] | None
    scales: float | Mapping[str, float]

    @classmethod
    def checked(cls, names: Any, scales: Any) -> TermLosses:
        """From the user's options."""
        return cls(*_checked(TERM_RULES, names, scales))

    def by_term(self, terms: Sequence[str]) -> list[Robust]:
        """A term that is left out stays quadratic."""
        names, scales = self
        for option, given in zip(TERM_RULES, self, strict=True):
            for key in given.keys() - set(terms) if isinstance(given, Mapping) else ():
                has = f"Its terms are {list(terms)}." if any(terms) else "It must return a dict."
                raise ValueError(f"{option} names {key!r}, but the closure has no such term. {has}")
        scales = scales if isinstance(scales, Mapping) else dict.fromkeys(terms, scales)
        names = names if isinstance(names, Mapping) else dict.fromkeys(scales, names)
        for key in self.scales if isinstance(self.scales, Mapping) else ():
            if not names.get(key):
                raise ValueError(f"robust_scale names {key!r}, but robust gives that term no loss.")
        return [Robust(names.get(term), scales.get(term, 1.0)) for term in terms]


def _checked(rules: Rules, *values: Any) -> list[Any]:
    return [rule.check(key, own) for (key, rule), own in zip(rules.items(), values, strict=True)]
