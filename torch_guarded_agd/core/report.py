"""What a run tells its user."""

from __future__ import annotations

import enum
import inspect
import math
import textwrap
import warnings
from dataclasses import dataclass, field
from typing import Any, Literal

from torch import Tensor

Event = Literal["restart", "witness", "curvature_step", "audit", "gauss_newton"]

RUNS_EAGERLY = "In spite of compile=True, the {} runs as plain code. {}"

_LIBRARIES = {__name__.partition(".")[0], "torch", "contextlib"}


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line of the user's code that led here, however deep the call is."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


class Status(enum.Enum):
    """Where a run stands. `Report.message` gives the evidence.

    Example:
        >>> import torch
        >>> from torch_guarded_agd import GuardedQuasiNewton, minimize
        >>> x = torch.zeros(2, requires_grad=True)
        >>> minimize(GuardedQuasiNewton([x]), x.sum).status is Status.UNBOUNDED
        True
    """

    RUNNING = enum.auto()
    """The run has not ended."""
    CONVERGED = enum.auto()
    """The gradient met `tol`. With `tol=None`: the loss cannot fall by more than rounding."""
    PRECISION_LIMIT = enum.auto()
    """Rounding hides any further progress, and the run has not converged."""
    STALLED = enum.auto()
    """No step makes progress, and rounding does not explain it."""
    UNBOUNDED = enum.auto()
    """The loss kept falling to the edge of the dtype's range."""
    BUDGET = enum.auto()
    """`minimize` spent `max_evals` or `max_time`. The run can go on."""
    STOPPED = enum.auto()
    """`minimize`'s callback asked to stop, or validation did. The run can go on."""
    INFEASIBLE = enum.auto()
    """No point nearby meets all constraints. The message names those that conflict."""


@dataclass(frozen=True)
class Report:
    """A run's state at the point that the parameters hold. Counts cover the whole run.

    Attributes:
        status: Whether and why the run ended.
        message: The evidence for `status`, and what to do about it.
        loss: The loss at the parameters, with any weight decay; NaN before the first step.
        grad_norm: The Euclidean norm of the gradient there. With bounds, the entries that only
            push against one are left out.
        iterations: Completed iterations.
        evaluations: Closure calls, whatever they were for.
        witnesses_found: Pairs of points that proved the loss non-convex.
        witnesses_exploited: Those along which a step beat every other candidate.
        audits: Rounds of the paper's Algorithm 3 that the guard ordered.
        audit_evaluations: Closure calls spent in them.
        hessian_products: Hessian-vector products. Their calls are part of `evaluations`.
        lowest_curvature: The smallest Hessian eigenvalue that the latest search found.
        events: What happened in the latest iteration: any of "restart", "witness",
            "curvature_step", "audit" and "gauss_newton".
        active_bounds: How many entries of the parameters are on a bound.
        terms: Those that the closure returned beside the loss, at the parameters.
        validation_error: The lowest that `validate` has returned in the latest `minimize`.
        weight_decay: The rate that `weight_decay="auto"` has chosen.
        jacobians: How many have been formed, whole or as a sketch, of residuals or constraints.
        jacobian_way: "graph", "passes", "graph and passes", "sparse passes", or None.
        jacobian_note: What forces the passes, or why there are no Jacobians.
        compile_note: With `compile=True`, why the closure runs as plain code; empty if it need not.
        violation, multipliers: For `Constrained`: the largest violation, and the λ of each
            constraint by its name, with ∇loss = Σλ∇c. `grad_norm` is then the Lagrangian's.

    Example:
        >>> import torch
        >>> from torch_guarded_agd import GuardedQuasiNewton, minimize
        >>> x = torch.ones(2, requires_grad=True)
        >>> report = minimize(GuardedQuasiNewton([x], lower=0), x.sum)
        >>> report.status.name, report.loss, report.active_bounds
        ('CONVERGED', 0.0, 2)
    """

    status: Status = Status.RUNNING
    message: str = "No step has been taken."
    loss: float = math.nan
    grad_norm: float = math.nan
    iterations: int = 0
    evaluations: int = 0
    witnesses_found: int = 0
    witnesses_exploited: int = 0
    audits: int = 0
    audit_evaluations: int = 0
    hessian_products: int = 0
    lowest_curvature: float | None = None
    events: tuple[Event, ...] = ()
    active_bounds: int = 0
    terms: dict[str, float] = field(default_factory=dict, hash=False)
    validation_error: float | None = None
    weight_decay: float | None = None
    jacobians: int = 0
    jacobian_way: str | None = None
    jacobian_note: str = ""
    compile_note: str = ""
    violation: float = 0.0
    multipliers: dict[str, Tensor] = field(default_factory=dict, compare=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"terms": {}, "multipliers": {}} | state)  # Older pickles have none.

    def __str__(self) -> str:
        wrap = textwrap.TextWrapper(90, subsequent_indent="  ").fill
        counts = f"{self.iterations} iterations, {self.evaluations} closure calls"
        if self.audits:
            counts += f" ({self.audit_evaluations} in {self.audits} audits)"
        lines = [
            wrap(f"{self.status.name}: {self.message}"),
            f"  loss {self.loss:.6g}, gradient norm {self.grad_norm:.3g}",
            f"  {counts}",
        ]
        lines[1] += f", violation {self.violation:.3g}" * bool(self.multipliers)
        if self.jacobian_way or self.jacobian_note:
            way = f", by {self.jacobian_way}" if self.jacobian_way else ""
            lines.append(wrap(f"  {self.jacobians} Jacobians{way}. {self.jacobian_note}"))
        if self.compile_note:
            lines.append(wrap(f"  Not compiled. {self.compile_note}"))
        if self.terms:
            lines.insert(2, "  " + ", ".join(f"{k} {value:.4g}" for k, value in self.terms.items()))
        if self.weight_decay is not None:
            lines.append(f"  chosen weight_decay: {self.weight_decay:.3g}")
        if self.active_bounds:
            lines.append(f"  active bounds: {self.active_bounds}")
        if self.witnesses_found:
            found, exploited = self.witnesses_found, self.witnesses_exploited
            lines.append(f"  witnesses of non-convexity: {found} found, {exploited} exploited")
        if self.lowest_curvature is not None:
            lines.append(
                f"  lowest curvature {self.lowest_curvature:.3g}"
                f" ({self.hessian_products} Hessian products)"
            )
        return "\n".join(lines)
