"""Why a run ended: each status with its evidence, the likeliest cause, and one remedy."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..evaluation.rounding import EPS32, MARGIN
from ..ray import at_edge
from ..record import Record
from ..report import Status
from ..run import Run
from .check import Check

_WRONG_GRADIENT = (
    "the gradient is not that of the returned loss (clipped, scaled by a GradScaler, or "
    "parameters clamped inside the closure)"
)
_KINK = "the loss is not smooth here (ReLU, abs, max)"
_NOISE = "there is noise in the closure, such as an adaptive solver's tolerance"

_NEARLY_THERE = 1e-2
"""A run whose gradient has fallen to this share of the first had a gradient that was right."""


@dataclass(eq=False)
class Ending(Record):
    """A `Status` by name, and its message."""

    status: str
    message: str


def plain_ending(run: Run) -> Ending | None:
    """An ending that the best point shows by itself."""
    best = run.best
    if run.meets_tol(best):
        what = "Each entry of the gradient" if run.entrywise else "The gradient norm"
        size = "" if run.entrywise else f" {best.grad_norm:.3g}"
        message = f"{what}{size} is within {_tolerance(run)}."
        return Ending(Status.CONVERGED.name, message)
    if best.grad_norm == 0:
        return _at_the_answer(run, "The gradient is exactly 0.")
    return _unbounded(run) if at_edge(run, best) else None


def has_converged(run: Run, check: Check) -> bool:
    """Whether all that the loss could still fall is within rounding."""
    rounding, best = run.rounding, run.best
    negligible = MARGIN * rounding.resolution(best, check.found.stiffness)
    negligible += (MARGIN * rounding.fine_eps) ** 2 * (rounding.start_loss - best.f)
    return check.found.way_down is None and check.remaining(run) <= negligible


def after_check(run: Run, check: Check, since_call: int, step_size: float) -> Ending:
    """Explain why there has been no progress since closure call `since_call`."""
    best, rounding, tally = run.best, run.rounding, run.tally
    gradient = f"the gradient norm is {best.grad_norm:.3g}"
    if tally.minus_infinity_call > since_call and best.f < rounding.start_loss:
        return _unbounded(run)
    if has_converged(run, check):
        message = f"The loss cannot fall by more than rounding, and {gradient}."
        if check.found.flat:
            message += (
                f" It no longer depends on {' or '.join(check.found.flat)}: that is redundant, "
                "or on a plateau, or the infimum is not attained. Try another start, or a "
                "regulariser."
            )
        return _at_the_answer(run, message)

    where = f", mostly through {check.found.suspect}" if check.found.suspect else ""
    if check.found.unmodelled == math.inf:
        return Ending(
            Status.STALLED.name,
            f"Steps downhill fail, however short{where}: {tally.failure}. Yet {gradient}. If the "
            "minimum lies on a constraint, give it as lower or upper, or reparametrise it away.",
        )
    if _is_hidden_by_rounding(run, check, step_size):
        return Ending(
            Status.PRECISION_LIMIT.name,
            f"Rounding hides any further progress. The loss may still be able to fall{where}, and "
            f"{gradient}. {_more_precision(run)} Less likely, {_NOISE}, or {_KINK}, or "
            f"{_WRONG_GRADIENT}.",
        )
    message = f"The method's steps no longer lower the loss, yet {gradient}{where}. {_causes(run)}"
    return Ending(Status.STALLED.name, message)


def steps_are_lost(run: Run, step_size: float) -> bool:
    """Whether the method's gradient step is too short for the parameters' dtype."""
    return step_size * run.best.grad_norm <= MARGIN * run.rounding.eps * run.best.norm


def not_attained(run: Run) -> Ending:
    """For a loss that fades to 0 as the parameters grow."""
    return _at_the_answer(
        run,
        f"The loss has faded to {run.best.f:.3g}, but its infimum 0 is not attained: it falls for "
        "as long as the parameters grow, as on separable data. Add a regulariser to stop that.",
    )


def lost_in_cancellation(run: Run) -> Ending:
    """For a run that has twice come back from a region where the loss is only noise."""
    return Ending(
        Status.PRECISION_LIMIT.name,
        f"Further on, the loss falls only through cancellation in the closure. Here the gradient "
        f"norm is {run.best.grad_norm:.3g}. A parameter is probably running off to infinity: add a "
        "regulariser for it.",
    )


def random_closure(run: Run) -> Ending:
    """For a closure that gives two answers at one point."""
    return Ending(
        Status.STALLED.name,
        "The closure is random (dropout or sampling), which hides progress; the gradient norm is "
        f"{run.best.grad_norm:.3g}. Call model.eval(), or sample between steps.",
    )


def out_of_budget(run: Run, budget: str, recent_fall: tuple[float, int] | None) -> str:
    """The message at the end of `minimize`'s budget."""
    message = f"All {budget} are spent. "
    if recent_fall:
        message += "The loss was still falling: by {:.3g} in the last {} iterations.".format(
            *recent_fall
        )
    else:
        message += "The loss was not falling measurably."
    message += " Call minimize again to go on."
    if _is_misled(run):
        message += f" The loss and its gradient disagreed. {_causes(run)}"
    return message


def _at_the_answer(run: Run, evidence: str) -> Ending:
    if run.tol is None:
        return Ending(Status.CONVERGED.name, evidence)
    message = f"{evidence} So {_tolerance(run)} cannot be met. {_more_precision(run)}"
    return Ending(Status.PRECISION_LIMIT.name, message)


def _tolerance(run: Run) -> str:
    return f"{'tolerance_grad' if run.entrywise else 'tol'}={run.tol:g}"


def _unbounded(run: Run) -> Ending:
    return Ending(
        Status.UNBOUNDED.name,
        f"The loss fell to {run.best.f:.3g}, at parameters of norm {run.best.norm:.3g}, and goes "
        "on falling beyond the dtype's range. Check its sign, or add a regulariser.",
    )


def _is_hidden_by_rounding(run: Run, check: Check, step_size: float) -> bool:
    """Whether rounding, of the parameters or in coarser kernels, is enough to explain a stall."""
    best, rounding = run.best, run.rounding
    if check.found.way_down is not None:
        small = steps_are_lost(run, step_size)
    else:
        small = check.fall <= MARGIN * rounding.kernel_eps**2 * check.found.stiffness
    return (small or best.grad_norm <= rounding.worst_grad_noise(0.0)) and not _is_misled(run)


def _is_misled(run: Run) -> bool:
    """Whether the gradient has been seen not to describe the loss."""
    return bool(run.rounding.contradictions) or run.oracle.closure_moves


def _causes(run: Run) -> str:
    """The three causes of a stall, the likeliest first and with its remedy."""
    rounding = run.rounding
    nearly_there = run.best.grad_norm <= _NEARLY_THERE * rounding.start_grad
    noisy = rounding.contradictions or rounding.value_noise
    if nearly_there and noisy and not run.oracle.closure_moves:
        return f"Most likely {_NOISE}: tighten it. Otherwise {_KINK}, or {_WRONG_GRADIENT}."
    if _is_misled(run):
        return f"Most likely {_WRONG_GRADIENT}: remove that. Otherwise {_KINK}, or {_NOISE}."
    return f"Most likely {_KINK}: smooth it. Otherwise {_WRONG_GRADIENT}, or {_NOISE}."


def _more_precision(run: Run) -> str:
    if run.rounding.loss_eps < EPS32:
        return "This is the limit of float64."
    return "Use float64 to go further."
