"""The options of torch.optim.LBFGS, as they stand in its param groups."""

from __future__ import annotations

import math
import numbers
from typing import Any, NamedTuple

from ..core.options import FLAG, MAX_STEP, NON_NEGATIVE, Rule, at_least

_LIMIT = Rule(
    "a number of at least 0", lambda value: isinstance(value, numbers.Real) and float(value) >= 0
)
_TOLERANCE = Rule("a number", lambda value: isinstance(value, numbers.Real) and value == value)

RULES = {
    "lr": NON_NEGATIVE,
    "max_iter": _LIMIT,
    "max_eval": _LIMIT.or_none(),
    "tolerance_grad": _TOLERANCE,
    "tolerance_change": _TOLERANCE,
    "history_size": at_least(1).or_none(),
    "line_search_fn": Rule("'strong_wolfe'", lambda value: value == "strong_wolfe").or_none(),
    "maximize": Rule("True or False", lambda value: value in (True, False)),
    "max_step": MAX_STEP,
    "precondition": FLAG,
    "compile": FLAG,
}

NEW = {"weight_decay", "max_step", "precondition", "compile"}
"""The options that a group lists only if they are set."""

_HISTORY = 100
"""torch's default, for groups that come from `GuardedQuasiNewton` and say None."""


class Options(NamedTuple):
    """Checked, and as plain numbers."""

    lr: float
    max_iter: float
    max_eval: float
    tolerance_grad: float
    tolerance_change: float
    history_size: int
    line_search_fn: str | None
    maximize: bool
    max_step: float | None
    precondition: bool
    compile: bool

    @property
    def first_scale(self) -> float:
        """The first trial's scale. With a line search, torch would lengthen a short one itself."""
        return max(self.lr, 1.0) if self.line_search_fn else self.lr or 1.0

    @classmethod
    def of(cls, checked: dict[str, Any]) -> Options:
        """From checked options, with each None of `max_eval` and `history_size` filled in."""
        checked["max_eval"] = math.inf if checked["max_eval"] is None else checked["max_eval"]
        checked["history_size"] = checked["history_size"] or _HISTORY
        return cls(**checked)
