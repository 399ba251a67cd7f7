"""Why a run ended: each status with its evidence, and the remedy for a cause that was seen."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..evaluation.rounding import EPS32
from ..formulas import MARGIN
from ..ray import at_edge
from ..record import Record
from ..report import Status
from ..run import Method, Run
from .check import Check
from .diagnosis import Cause
from .repeatability import RNN_ADVICE

_CAUSES: dict[Cause, str] = {
    "kink": "The loss is not smooth here (ReLU, abs, max): smooth it. For an L1 penalty, write "
    "x = u - v with lower=0, and penalise u + v.",
    "gradient": "The gradient is not that of the returned loss. If the closure computes weights "
    "with .detach(), change them between steps instead. Otherwise the gradient is clipped, or "
    "scaled by a GradScaler, or parameters are clamped, or a solver's tolerance is too loose.",
    "noise": "There is noise in the closure, as from a solver's tolerance, cancellation or a "
    "nearly singular matrix: the loss is off by about {noise:.1g}.",
    None: "Here the loss is smooth and agrees with its gradient. It may be badly conditioned: "
    "rescale the parameters, or start a new GuardedQuasiNewton.",
}

_TINY = (
    " Beside the start, some parameters count as 0. If their answer is tiny but not 0, go on from "
    "here with a new optimizer."
)


@dataclass(eq=False)
class Ending(Record):
    """A `Status` by name, and its message."""

    status: str
    message: str


def plain_ending(run: Run, method: Method) -> Ending | None:
    """An ending that the best point shows by itself."""
    best = run.best
    if conclusion := method.conclusion(run):
        return Ending(Status.CONVERGED.name, conclusion)
    if run.meets_tol(best):
        what = "Each entry of the gradient" if run.entrywise else "The gradient norm"
        size = "" if run.entrywise else f" {best.grad_norm:.3g}"
        return Ending(Status.CONVERGED.name, f"{what}{size} is within {_tolerance(run)}.")
    return _unbounded(run) if at_edge(run, best) else None


def stationary(run: Run, check: Check) -> Ending:
    """For a gradient that is exactly 0."""
    on_bound = run.bounds.is_level(run.best, run.space)
    doubt = " On a bound, that may be a plateau: try another start." * on_bound
    doubt = doubt or " It may also be a saddle." * bool(check.flat)
    if check.visible_way_down(run):
        doubt = " Yet the loss is lower nearby: try another start, or a second-order method."
    return _at_the_answer(run, f"The gradient is exactly 0.{_flat(check.flat)}{doubt}")


def converged(run: Run, check: Check) -> Ending:
    """For a check that has found nothing but rounding."""
    message = negligible_fall(run, check.flat)
    if check.is_noisy(run):
        message += " " + _CAUSES["noise"].format(noise=run.rounding.seen(run.best))
    return _at_the_answer(run, message)


def negligible_fall(run: Run, flat: list[str]) -> str:
    """The evidence for `CONVERGED` without `tol`. `flat` names what the loss does not depend on."""
    tiny = _TINY * run.rounding.counts_as_zero(run.best)
    return f"The loss cannot fall by more than rounding, and {_gradient(run)}.{_flat(flat)}{tiny}"


def obstacle(run: Run, check: Check, since_call: int) -> Ending | None:
    """What has kept the run from moving since closure call `since_call`, if that is plain."""
    best, tally, worst = run.best, run.tally, check.worst(run)
    if tally.minus_infinity_call > since_call and best.f < run.rounding.start_loss:
        return _unbounded(run)
    if worst.amount == math.inf:
        return _stalled(
            f"Steps downhill fail, however short{_where(run, check)}: {tally.failure}. Yet "
            f"{_gradient(run)}. If the minimum lies on a constraint, give it as lower or upper, or "
            "reparametrise it away."
        )
    limit = run.oracle.max_step / MARGIN / run.rounding.eps
    if limit < best.norm and run.space.any((best.x.abs() > limit) & (best.projected != 0)):
        return _stalled(f"max_step is lost in the rounding of a parameter, yet {_gradient(run)}.")
    return None


def walled_in(run: Run) -> Ending:
    """For a run on its bounds, where the gradient shows nothing and the closure fails inside."""
    return _stalled(
        f"The run cannot leave its bounds, since just inside them {run.tally.failure}. If the "
        "closure masks NaN data, return the loss and leave backward to the optimizer."
    )


def diagnosed(run: Run, check: Check, cause: Cause, noise: float, step_size: float) -> Ending:
    """For a run that has stopped short of convergence."""
    faint, where = cause == "rounding", _where(run, check)
    why = _CAUSES["noise" if faint else cause].format(noise=noise)
    hidden = is_blocked(run, check, step_size) or not check.visible_way_down(run)
    if faint or (cause is None and hidden):
        evidence = f"The loss may still be able to fall{where}, and {_gradient(run)}."
        return hidden_by_rounding(run, evidence + _flat(check.flat) + f" {why}" * faint)
    return _stalled(
        f"The method's steps no longer lower the loss, yet {_gradient(run)}{where}. {why}"
    )


def hidden_by_rounding(run: Run, evidence: str) -> Ending:
    """For a run that only its dtype keeps from going on. `evidence` is one or more sentences."""
    message = f"Rounding hides any further progress. {evidence} {more_precision(run)}"
    return Ending(Status.PRECISION_LIMIT.name, message)


def is_blocked(run: Run, check: Check, step_size: float) -> bool:
    """Whether there is no way down, or rounding loses the method's gradient step."""
    lost = step_size * run.best.grad_norm <= MARGIN * run.rounding.eps * run.best.extent
    return check.way_down is None or lost


def not_attained(run: Run) -> Ending:
    """For a loss that fades to 0 as the parameters grow."""
    return _at_the_answer(
        run,
        f"The loss has faded to {run.best.f:.3g}, but its infimum 0 is not attained: it falls for "
        "as long as the parameters grow, as on separable data. Add a regulariser to stop that.",
    )


def retreated(run: Run, cause: Cause) -> Ending:
    """For a run that has twice come back from where its values and gradients disagree widely."""
    if cause == "gradient":
        return _stalled(f"The steps go astray, and {_gradient(run)}. {_CAUSES[cause]}")
    return Ending(
        Status.PRECISION_LIMIT.name,
        "Further on, the loss falls only through cancellation in the closure. Here "
        f"{_gradient(run)}. A parameter is probably running off to infinity: add a regulariser "
        "for it.",
    )


def random_closure(run: Run) -> Ending:
    """For a closure that gives two answers at one point."""
    return _stalled(
        f"The closure is random (dropout or sampling), which hides progress; {_gradient(run)}. "
        f"Call model.eval(), or sample between steps. {RNN_ADVICE}"
    )


def out_of_budget(run: Run, budget: str, recent_fall: tuple[float, int] | None) -> str:
    """The message at the end of `minimize`'s budget."""
    message = f"All {budget} are spent. "
    if recent_fall:
        fall, iterations = recent_fall
        message += f"The loss was still falling: by {fall:.3g} in the last {iterations} iterations."
    else:
        message += "The loss was not falling measurably."
    message += " Call minimize again to go on."
    if run.rounding.contradictions or run.oracle.closure_moves:
        message += f" On short steps, the values and slopes disagreed. {_CAUSES['gradient']}"
    return message


def _at_the_answer(run: Run, evidence: str) -> Ending:
    if run.tol is None:
        return Ending(Status.CONVERGED.name, evidence)
    rest = f"So {_tolerance(run)} cannot be met." if run.tol else "tol=0 means never to converge."
    more = f" {more_precision(run)}" if run.best.grad_norm else ""
    return Ending(Status.PRECISION_LIMIT.name, f"{evidence} {rest}{more}")


def _tolerance(run: Run) -> str:
    return f"{'tolerance_grad' if run.entrywise else 'tol'}={run.tol:g}"


def _unbounded(run: Run) -> Ending:
    return Ending(
        Status.UNBOUNDED.name,
        f"The loss fell to {run.best.f:.3g}, at parameters of norm {run.best.norm:.3g}, and goes "
        "on falling beyond the dtype's range. Check its sign, or add a regulariser.",
    )


def _stalled(message: str) -> Ending:
    return Ending(Status.STALLED.name, message)


def _gradient(run: Run) -> str:
    return f"the gradient norm is {run.best.grad_norm:.3g}"


def _flat(names: list[str]) -> str:
    return bool(names) * (
        f" It no longer depends on {' or '.join(names)}: that is redundant, or on a plateau, "
        "or has run off towards infinity. Try another start, or a regulariser."
    )


def _where(run: Run, check: Check) -> str:
    parameter = check.worst(run).parameter
    return parameter and f", mostly through {parameter}"


def more_precision(run: Run) -> str:
    """A sentence on whether a finer dtype would help."""
    if run.rounding.loss_eps < EPS32:
        return "This is the limit of float64."
    return "Use float64 to go further."
