"""Checking options, with errors that name the option, the value and the rule."""

from __future__ import annotations

import difflib
import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

RetryOn = type[BaseException] | tuple[type[BaseException], ...]
DEFAULT_RETRY_ON = (torch.linalg.LinAlgError,)  # type: ignore[attr-defined]


@dataclass(frozen=True)
class Rule:
    """What an option must be, in words and as a test."""

    text: str
    holds: Callable[[Any], bool]
    number: type = float

    def or_none(self) -> Rule:
        """This rule, with None allowed."""
        return Rule(
            f"{self.text}, or None", lambda value: value is None or self.holds(value), self.number
        )

    def check(self, name: str, value: Any) -> Any:
        """`value` as a built-in type, which any checkpoint can hold."""
        if isinstance(value, Tensor) and value.numel() == 1:
            value = value.item()
        if not self.holds(value):
            raise ValueError(f"{name}={value!r} is not allowed: {name} must be {self.text}.")
        return self.number(value) if _is_number(value) else value


Rules = Mapping[str, Rule]


def _is_number(value: Any) -> bool:
    is_real = isinstance(value, (int, float, numbers.Real))  # The first two are quick to test.
    return is_real and not isinstance(value, bool) and math.isfinite(value)


def at_least(low: int) -> Rule:
    """An integer from `low` up. It may be written as a float, like 1e4."""
    return Rule(
        f"an integer of at least {low}",
        lambda value: _is_number(value) and value >= low and value == int(value),
        int,
    )


def one_of(*choices: str) -> Rule:
    """One of some strings."""
    return Rule(" or ".join(map(repr, choices)), lambda value: value in choices)


POSITIVE = Rule("a finite number above 0", lambda value: _is_number(value) and value > 0)
NON_NEGATIVE = Rule("a finite number of at least 0", lambda value: _is_number(value) and value >= 0)
FRACTION = Rule("a number between 0 and 1", lambda value: _is_number(value) and 0 < value < 1)
FLAG = Rule("True or False", lambda value: isinstance(value, bool))
MAX_STEP = POSITIVE.or_none()
SEED = at_least(0)

AUTO = "auto"
WEIGHT_DECAY = Rule(
    f"{NON_NEGATIVE.text}, or {AUTO!r}",
    lambda value: value == AUTO if isinstance(value, str) else NON_NEGATIVE.holds(value),
)

COMMON_RULES = {"tol": NON_NEGATIVE.or_none(), "max_iter": at_least(1), "lr": POSITIVE.or_none()}

_BOUNDS = "Only GuardedQuasiNewton, GuardedGaussNewton, the default GuardedAGD and LBFGS take them."

FOREIGN = {
    "line_search_fn": "Leave it out: steps are always safeguarded.",
    "tolerance_grad": "Use tol, which bounds the gradient's Euclidean norm.",
    "tolerance_change": "Leave it out: with tol=None a run ends when progress is unmeasurable.",
    "max_eval": "Use minimize(optimizer, closure, max_evals=...).",
    "max_evals": "Use minimize(optimizer, closure, max_evals=...).",
    "history_size": "Use GuardedQuasiNewton(params, history_size=...).",
    "weight_decay": "Add the penalty to the loss in the closure, or use GuardedQuasiNewton.",
    "max_step": "Only the guarded optimizers and LBFGS take it.",
    "compile": "Only the guarded optimizers and LBFGS take it.",
    "lower": _BOUNDS,
    "upper": _BOUNDS,
    "maximize": "Return the negated objective from the closure.",
}
"""Options of other optimizers, each with its equivalent here."""


def unknown_options(owner: str, given: Mapping[str, Any], known: list[str]) -> TypeError:
    """The error for options that `owner` does not have."""
    names, lines = [*known, "retry_on", "process_group"], []
    for name, value in given.items():
        close = difflib.get_close_matches(name, names, n=1)
        hint = f"Did you mean {close[0]}?" if close else f"Its options are {', '.join(names)}."
        lines.append(f"{owner} has no option {name} (got {value!r}). {FOREIGN.get(name, hint)}")
    if given.keys() & {"line_search_fn", "tolerance_grad", "tolerance_change", "max_eval"}:
        lines.append("To keep all of torch.optim.LBFGS's options, use torch_guarded_agd.LBFGS.")
    return TypeError("\n".join(lines))


def given_options(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The keyword arguments of a constructor, from its `locals()`. `others` holds any more."""
    skipped = ("self", "params", "others", "__class__")
    return {k: v for k, v in arguments.items() if k not in skipped} | arguments.get("others", {})


def check_at_most(name: str, value: float | None, bound_name: str, bound: float | None) -> None:
    """Refuse an option that exceeds another. Either may be absent."""
    if value is not None and bound is not None and value > bound:
        raise ValueError(
            f"{name}={value!r} is not allowed: {name} must be at most {bound_name}={bound!r}."
        )


def check_retry_on(value: Any) -> tuple[type[BaseException], ...]:
    """`retry_on` as a tuple."""
    types = tuple(value) if isinstance(value, (tuple, list)) else (value,)
    if not all(isinstance(cls, type) and issubclass(cls, Exception) for cls in types):
        raise ValueError(
            f"retry_on={value!r} is not allowed: retry_on must be a subclass of Exception, or a "
            "tuple of them."
        )
    return types


PROCESS_GROUP = Rule(
    "a torch.distributed process group, None for the default group, or False to run alone",
    lambda value: value is None or value is False or hasattr(value, "allreduce"),
)
