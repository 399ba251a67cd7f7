"""Why a run ended: each status with the evidence for it."""

from __future__ import annotations

from dataclasses import dataclass

from ..evaluation.rounding import EPS32
from ..ray import at_edge
from ..record import Record
from ..report import Status
from ..run import Run
from ..vectors.point import Point
from . import noise
from .repeatability import Repeatability

_NOISE_MARGIN = 16
"""A gradient within this factor of its own rounding error carries no usable information."""

_MISMATCH = (
    "the gradient is not that of the returned loss (clipped, scaled by a GradScaler, or "
    "parameters clamped inside the closure), or the loss is not smooth here (ReLU, abs, max)"
)


@dataclass(eq=False)
class Ending(Record):
    """A `Status` by name, and its message."""

    status: str
    message: str


def _ending(status: Status, message: str) -> Ending:
    return Ending(status.name, message)


def plain_ending(run: Run) -> Ending | None:
    """An ending that the best point shows by itself."""
    best = run.best
    if run.meets_tol(best):
        message = f"The gradient norm {best.grad_norm:.3g} is within tol={run.tol:g}."
        return _ending(Status.CONVERGED, message)
    if best.grad_norm == 0:
        return _negligible(run)
    return _unbounded(run) if at_edge(run, best) else None


def vanished(run: Run, mark: Point) -> Ending | None:
    """Ends the approach to a minimum at 0, which could go on for long: floats are dense there.

    The gradient and the distance moved since `mark` must both be tiny.
    """
    rounding, best = run.rounding, run.best
    tiny = min(rounding.eps, EPS32) ** 2
    if run.tol or best.grad_norm > tiny * rounding.start_grad:
        return None
    distance = run.space.norm(best.x - mark.x)
    return _negligible(run) if 0 < distance <= tiny * rounding.reach(best) else None


def is_rounding_noise(run: Run, margin: float = _NOISE_MARGIN) -> bool:
    """Whether the gradient is lost in errors that rounding could have made."""
    error, rounding = noise.gradient_noise(run), run.rounding
    # If the measurement crossed kinks, its sensitivity comes from them and not from rounding.
    smooth = error <= rounding.eps ** (1 / 3) * rounding.sensitivity / 5
    plausible = error <= rounding.worst_grad_noise(rounding.sensitivity if smooth else 0.0)
    return plausible and run.best.grad_norm <= min(margin, _NOISE_MARGIN) * error


def diagnose(run: Run, repeatability: Repeatability, since_call: int, step_size: float) -> Ending:
    """Explain why there has been no progress since closure call `since_call`."""
    rounding, best, tally = run.rounding, run.best, run.tally
    failed, failure = tally.failed_call > since_call, tally.failure
    if tally.minus_infinity_call > since_call and best.f < rounding.start_loss:
        return _unbounded(run)
    noise.measure(run)
    eps = min(rounding.eps, EPS32)  # What 16 bits cannot resolve is still far from negligible.
    negligible = max(
        eps ** (2 / 3) * rounding.start_grad, _NOISE_MARGIN * eps * rounding.sensitivity
    )
    converged = best.grad_norm <= negligible and not rounding.badly_scaled
    if repeatability.random or not converged:
        repeatability.test(run, best)
    if converged and not repeatability.random:
        return _negligible(run)

    gradient = f"the gradient norm is {best.grad_norm:.3g}"
    if repeatability.random:
        message = f"The closure is random (dropout or sampling), which hides progress; {gradient}."
    elif rounding.badly_scaled and _steps_are_lost(run, step_size):
        return _ending(
            Status.PRECISION_LIMIT,
            f"The steps that the stiffest direction allows are too short to change the parameters, "
            f"though {gradient}. {_remedy(run)} Failing that, {_MISMATCH}.",
        )
    elif is_rounding_noise(run):
        return _ending(
            Status.PRECISION_LIMIT,
            f"No further progress can be measured: {gradient}, with errors of about "
            f"{noise.gradient_noise(run):.1g}. {_remedy(run)} Failing that, {_MISMATCH}.",
        )
    elif failed:
        message = (
            f"Steps downhill fail, however short: {failure}. Yet {gradient}. If the minimum "
            "lies on a constraint, reparametrise it away (exp, softplus)."
        )
    else:
        message = f"No step lowers the loss, yet {gradient}. Either {_MISMATCH}."
    return _ending(Status.STALLED, message)


def out_of_budget(run: Run, max_evals: int) -> str:
    """The message at the end of `minimize`'s budget."""
    message = f"All max_evals={max_evals} closure calls are spent. The run can go on."
    if run.rounding.contradictions:
        message += f" But on short steps the loss and its gradient disagreed: either {_MISMATCH}."
    return message


def _steps_are_lost(run: Run, step_size: float) -> bool:
    """Whether rounding swallows the gradient step of a loss that looks smooth and consistent."""
    rounding, best = run.rounding, run.best
    lost = step_size * best.grad_norm <= _NOISE_MARGIN * rounding.eps * best.norm
    smooth = rounding.grad_noise < _NOISE_MARGIN * rounding.eps * rounding.sensitivity
    return lost and smooth and not (rounding.contradictions or rounding.value_noise)


def _negligible(run: Run) -> Ending:
    gradient = f"The gradient norm {run.best.grad_norm:.3g} is negligible for this dtype"
    if run.tol is None:
        return _ending(Status.CONVERGED, f"{gradient}, and no further progress can be measured.")
    message = f"{gradient}, so tol={run.tol:g} cannot be met. {_remedy(run)}"
    return _ending(Status.PRECISION_LIMIT, message)


def _unbounded(run: Run) -> Ending:
    return _ending(
        Status.UNBOUNDED,
        f"The loss fell to {run.best.f:.3g}, at parameters of norm {run.best.norm:.3g}, and goes "
        "on falling beyond the dtype's range. Check its sign, or add a regulariser.",
    )


def _remedy(run: Run) -> str:
    rescale = "Rescale the parameters to similar stiffness. " if run.rounding.badly_scaled else ""
    if run.rounding.loss_eps < EPS32:
        return f"{rescale}This is the limit of float64."
    return f"{rescale}Use float64 to go further."
