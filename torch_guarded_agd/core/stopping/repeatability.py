"""Telling a changed objective from a random one, and both from rounding."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..evaluation.outsiders import nodes_behind
from ..record import Record
from ..report import warn
from ..run import Run
from ..vectors.point import Point, Secant

RNN_ADVICE = "On a GPU an RNN must stay in training mode for backward, so set its dropout to 0."


def may_draw_unseen(loss: Tensor) -> bool:
    """Whether the loss has an RNN. cuDNN's draw dropout from a state that `random_state` lacks."""
    return any("Rnn" in type(node).__name__ for node in nodes_behind(loss))


def random_state(device: torch.device) -> list[Tensor]:
    """The global generators that a closure on `device` could draw from."""
    states = [torch.get_rng_state()]
    backend: Any = getattr(torch, device.type, None)
    if device.type != "cpu" and hasattr(backend, "get_rng_state"):
        states.append(backend.get_rng_state(device))
    return states


@dataclass(eq=False)
class Repeatability(Record):
    """What is known about whether the closure gives one answer at one point."""

    tested: bool = False
    random: bool = False
    warned: bool = False
    dependence_known: bool = False

    def is_unchanged(self, run: Run, drift: Secant) -> bool:
        """Whether a step's first evaluation, at the end of `drift`, is the best point again."""
        if drift.length == 0 and _within_allowance(run, drift):
            self.random = False
            return True
        if drift.length > 0 or self.random:
            return False
        worth_a_call = not self.tested or not run.rounding.is_random(drift)
        if worth_a_call and run.oracle.calls_left > 1:  # The last call is for a move.
            self.test(run, drift.end)
        return not self.random and _within_allowance(run, drift)

    def warn_if_constant(self, run: Run) -> None:
        """Warn once if the loss kept its first value where the gradient promised a change."""
        if run.rounding.constant and not self.dependence_known:
            warn(
                "The loss does not change with the parameters, though its gradient is not 0. Run "
                "the whole forward pass inside the closure.",
                RuntimeWarning,
            )
        self.dependence_known |= run.rounding.constant is not None

    def test(self, run: Run, point: Point) -> None:
        """Evaluate `point` again: warn if the closure is random, else learn its jitter."""
        again = run.oracle.repeat(point)
        if not again.end.ok:
            return
        differs = run.rounding.is_random(again)
        if differs and point is run.best and not self.random and run.iterations:
            # The user may have changed the loss since then. Two calls in a row tell.
            point, again = again.end, run.oracle.repeat(again.end)
            differs = not again.end.ok or run.rounding.is_random(again)
            run.is_stale = not differs
        self.tested, self.random = True, differs
        if self.random and not self.warned:
            self.warned = True
            warn(
                f"The closure is random: two calls at the same parameters gave losses {point.f:.7g}"
                f" and {again.end.f:.7g}. Turn dropout off with model.eval(), and move any "
                f"sampling out of the closure, to between steps. {RNN_ADVICE}",
                RuntimeWarning,
            )


def _within_allowance(run: Run, drift: Secant) -> bool:
    rounding, old = run.rounding, drift.start
    same_loss = abs(drift.end.f - old.f) <= rounding.allowance(old)
    return same_loss and drift.grad_change <= rounding.grad_allowance(old)
