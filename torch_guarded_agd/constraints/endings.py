"""What a constrained run says at its end."""

from __future__ import annotations

from torch import Tensor

from ..core.evaluation.rounding import EPS32
from ..core.report import Status
from ..core.run import Run
from ..core.stopping.endings import Ending, more_precision
from .merit import Merit
from .sqp.assessment import Finding

LEARNS = (
    "The closure calls backward or has no second derivative, so the curvature is learned from the "
    "steps."
)
PLAIN = "The constraints are met by rounds of an augmented Lagrangian."
MET = "The constraints are met."
WRONG_GRADIENT = Ending(
    Status.STALLED.name,
    "The point is stationary by the gradients, but the values of the loss or of a constraint "
    "disagree with those. Look for .detach(), a wrong custom backward, and noise in the closure.",
)


def of_steps(run: Run, finding: Finding, grad_norm: float) -> Ending:
    """For a feasible point at which the Jacobian steps have ended."""
    gradient = f"the Lagrangian's gradient norm is {grad_norm:.3g}"
    if finding is Finding.UNBOUNDED:
        return Ending(
            Status.UNBOUNDED.name,
            f"The loss fell to {run.best.f:.3g}, and goes on falling where the constraints are "
            "met. Check its sign, or add a constraint or a bound.",
        )
    if finding is Finding.WITHIN_TOL:
        return Ending(Status.CONVERGED.name, f"{MET} And {gradient}, within tol={run.tol:g}.")
    message = f"{MET} The loss cannot fall by more than rounding, and {gradient}."
    if run.tol is None:
        return Ending(Status.CONVERGED.name, message)
    rest = f"So tol={run.tol:g} cannot be met." if run.tol else "tol=0 means never to converge."
    return Ending(Status.PRECISION_LIMIT.name, f"{message} {rest}")


def infeasible(merit: Merit, conflicts: Tensor, is_constant: Tensor) -> Ending:
    """The masks are of this rank's constraints."""
    assert merit.latest
    constant, others = (
        merit.latest.names.of_entries(mask.nonzero()[:, 0].tolist())
        for mask in (conflicts & is_constant, conflicts & ~is_constant)
    )
    causes = ["No point near this one meets all constraints."]
    if others:
        causes.append(
            f"The conflict is in {others}, with any bounds. Relax one, or start elsewhere."
        )
    if constant:
        causes.append(f"The parameters have no effect on {constant}: is it constant, or detached?")
    return Ending(Status.INFEASIBLE.name, " ".join(causes))


def met(run: Run, inner: Ending, is_stationary: bool) -> Ending:
    """For the last round's ending, at a feasible point."""
    if is_stationary or inner.status != Status.CONVERGED.name:
        return Ending(inner.status, f"{MET} {inner.message}")
    return Ending(
        Status.PRECISION_LIMIT.name,
        f"{MET} But their penalty has become so stiff that its rounding hides any further "
        f"progress, and the point is not stationary. {more_precision(run)} Another start or "
        "optimizer may get further.",
    )


def not_met(run: Run, is_close: bool, inner: Ending) -> Ending:
    """For rounds that have failed, with no proof of a conflict."""
    if is_close:
        more = " Use float64 to go further." * (run.rounding.loss_eps >= EPS32)
        message = f"Rounding or noise keeps the constraints from being met more closely.{more}"
        return Ending(Status.PRECISION_LIMIT.name, message)
    cause = f" With their penalty: {inner.message}" * (inner.status != Status.CONVERGED.name)
    return Ending(Status.STALLED.name, f"The steps fail to meet the constraints.{cause}")
