"""What BoTorch's `fit_gpytorch_mll(optimizer=...)` and `optimize_acqf(gen_candidates=...)` take."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..batched.api import minimize_batch
from ..batched.report import BatchReport
from ..constraints.returned import Constrained
from ..core.evaluation.oracle import BadStart
from ..core.options import DEFAULT_RETRY_ON
from ..core.report import Report, Status, warn
from ..quasi_newton.optimizer import GuardedQuasiNewton
from ..running.minimize import minimize
from .candidacy import Candidacy

_GTOL = 1e-5
"""The default tolerance of L-BFGS-B, which BoTorch uses."""

_CALLS = 2
"""`maxiter` allows this many evaluations for each iteration, where they cannot be counted."""

_IGNORED = {
    *("ftol", "factr", "maxcor", "maxls", "disp", "iprint"),
    "max_optimization_problem_aggregation_size",
}
"""Options that only tune L-BFGS-B."""


def fit(
    mll: Any,
    parameters: Mapping[str, Tensor] | None = None,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    closure: Callable[..., Any] | None = None,
    closure_kwargs: Mapping[str, Any] | None = None,
    method: str = "L-BFGS-B",
    options: Mapping[str, Any] | None = None,
    callback: Callable[[Mapping[str, Tensor], Any], object] | None = None,
    timeout_sec: float | None = None,
) -> Any:
    """Fit a model's hyperparameters by `GuardedQuasiNewton`, within its constraints.

    The arguments and the result are those of BoTorch's `fit_gpytorch_mll_scipy`. Of `options`, it
    uses "maxiter", "maxfun" and "gtol". A failed Cholesky factorisation only shortens a step.

    Example:
        >>> from botorch import fit_gpytorch_mll
        >>> from botorch.models import SingleTaskGP
        >>> from gpytorch.mlls import ExactMarginalLogLikelihood
        >>> x = torch.linspace(0, 1, 10, dtype=torch.float64)[:, None]
        >>> model = SingleTaskGP(x, (6 * x).sin())
        >>> mll = ExactMarginalLogLikelihood(model.likelihood, model)
        >>> mll = fit_gpytorch_mll(mll, optimizer=fit)
        >>> round(model.posterior(x.new_tensor([[0.25]])).mean.item(), 1)
        1.0
    """
    from botorch.exceptions.warnings import OptimizationWarning
    from botorch.optim.closures import get_loss_closure_with_grads
    from botorch.optim.core import OptimizationResult, OptimizationStatus
    from botorch.optim.utils import get_parameters_and_bounds
    from linear_operator.utils.errors import NanError, NotPSDError
    from linear_operator.utils.warnings import NumericalWarning

    tol, most_iterations, most_calls = _read({"method": method, **(options or {})}, "fit")
    everything, own_bounds = get_parameters_and_bounds(mll)
    trained = parameters or {name: p for name, p in everything.items() if p.requires_grad}
    sides = {name: {**own_bounds, **(bounds or {})}.get(name, ()) for name in trained}
    groups = [
        {"params": [(name, param)], **dict(zip(("lower", "upper"), sides[name], strict=False))}
        for name, param in trained.items()
    ]
    evaluate, began = closure or get_loss_closure_with_grads(mll, trained), time.monotonic()

    def result(report: Report, status: Any) -> Any:
        seconds = time.monotonic() - began
        return OptimizationResult(report.iterations, report.loss, status, seconds, report.message)

    def loss() -> Tensor:
        value, gradients = evaluate(**(closure_kwargs or {}))
        for param, gradient in zip(trained.values(), gradients, strict=False):
            param.grad = gradient  # A closure need only return them.
        return value.detach()

    def failure(report: Report, message: str) -> Any:
        warn(message, OptimizationWarning)
        return result(replace(report, message=message), OptimizationStatus.FAILURE)

    def on_iteration(report: Report) -> bool:
        if callback is not None:
            callback(trained, result(report, OptimizationStatus.RUNNING))
        return report.iterations >= most_iterations

    retry_on = (NotPSDError, NanError, *DEFAULT_RETRY_ON)
    optimizer = GuardedQuasiNewton(groups, tol=tol, retry_on=retry_on, process_group=False)
    try:
        with warnings.catch_warnings():  # BoTorch would take these for a failure, and start again.
            warnings.filterwarnings("ignore", "Some parameters are outside")
            warnings.filterwarnings("ignore", category=NumericalWarning)
            report = minimize(
                optimizer,
                loss,
                max_evals=most_calls,
                max_time=_positive(timeout_sec),
                callback=on_iteration,
                progress=False,
            )
    except BadStart as error:  # BoTorch answers either of these by drawing another start.
        if isinstance(error.__cause__, NotPSDError):
            raise error.__cause__ from None
        return failure(optimizer.report, str(error))
    if report.status in (Status.BUDGET, Status.STOPPED):
        return result(report, OptimizationStatus.STOPPED)
    if report.status in (Status.CONVERGED, Status.PRECISION_LIMIT):
        return result(report, OptimizationStatus.SUCCESS)
    return failure(report, f"{report.status.name}: {report.message}")


def gen_candidates(
    initial_conditions: Tensor,
    acquisition_function: Callable[[Tensor], Tensor],
    lower_bounds: float | Tensor | None = None,
    upper_bounds: float | Tensor | None = None,
    inequality_constraints: Any = None,
    equality_constraints: Any = None,
    nonlinear_inequality_constraints: Any = None,
    options: Mapping[str, Any] | None = None,
    fixed_features: Mapping[int, float | Tensor] | None = None,
    timeout_sec: float | None = None,
    use_parallel_mode: bool | None = None,
) -> tuple[Tensor, Tensor]:
    """Maximise an acquisition function from each start by `minimize_batch`.

    The arguments and the result are those of BoTorch's `gen_candidates_scipy`. Of `options`, it
    uses "maxiter", "maxfun" and "gtol". The starts are always independent, whatever
    `use_parallel_mode` says. A search that ends infeasible warns, and gives back its start if that
    is feasible.

    Example:
        >>> starts = torch.tensor([[[0.1]], [[0.9]]], dtype=torch.float64)
        >>> candidates, values = gen_candidates(starts, lambda x: (6 * x).sin().sum((1, 2)), 0, 1)
        >>> candidates.flatten().round(decimals=2).tolist()
        [0.26, 1.0]
    """
    given = equality_constraints, inequality_constraints, nonlinear_inequality_constraints
    constraints, options = Candidacy(*(own or () for own in given)), dict(options or {})
    if any(constraints) and options.get("method") == "SLSQP":  # BoTorch's own choice for them.
        del options["method"]
    tol, _, most_calls = _read(options, "gen_candidates")
    starts = initial_conditions.detach().reshape(-1, *initial_conditions.shape[-2:]).clone()
    fixed = {index % starts.shape[-1]: value for index, value in (fixed_features or {}).items()}
    for index, value in fixed.items():
        values = torch.as_tensor(value, dtype=starts.dtype, device=starts.device)
        starts[..., index] = values[:, None] if values.dim() == 1 else values
    free = [index for index in range(starts.shape[-1]) if index not in fixed]

    def whole(x: Tensor, rows: Tensor) -> Tensor:
        rows = rows.clone()
        rows[..., free] = x
        return rows

    def of_free(bound: float | Tensor | None) -> float | Tensor | None:
        return bound[..., free] if isinstance(bound, Tensor) and bound.numel() > 1 else bound

    def loss(x: Tensor, rows: Tensor) -> Tensor | Constrained:
        x = whole(x, rows) if fixed else x
        value = -acquisition_function(x)
        return constraints.around(value, x) if any(constraints) else value

    if any(constraints) and "maxfun" not in options:  # A step may take a call for each unknown.
        most_calls *= starts[0].numel() + 1
    if free:
        report = minimize_batch(
            loss,
            starts[..., free],
            (starts,),
            lower=of_free(lower_bounds),
            upper=of_free(upper_bounds),
            tol=tol,
            max_evals=most_calls,
            max_time=_positive(timeout_sec),
            progress=False,
        )
        _complain(report)
        starts = constraints.feasible(whole(report.x, starts), starts)
    candidates = starts.view(initial_conditions.shape)
    with torch.no_grad():
        return candidates, acquisition_function(candidates)


def _complain(report: BatchReport) -> None:
    """As BoTorch does: an error for a gradient that is NaN, and a warning for a failed search."""
    if not report.grad_norm.isfinite()[report.evaluations > 0].all():
        from botorch.exceptions.errors import OptimizationGradientError

        raise OptimizationGradientError(
            f"The acquisition function's gradient is not finite. {report}",
            current_x=report.x.cpu().numpy(),
        )
    if {Status.STALLED, Status.UNBOUNDED} & set(report.status):
        from botorch.exceptions.warnings import OptimizationWarning

        warn(f"Optimization failed. {report}", OptimizationWarning)


def _read(options: Mapping[str, Any], owner: str) -> tuple[float, int, int]:
    """The tolerance, and the most iterations and evaluations."""
    usual = {"method": "L-BFGS-B", "with_grad": True, "callback": None}
    for key in options.keys() - _IGNORED - {"maxiter", "maxfun", "gtol", "pgtol", "tol"}:
        if key not in usual or options[key] != usual[key]:
            raise NotImplementedError(
                f"{owner} does not support {key}={options[key]!r}. Leave it out, or use BoTorch's "
                "own optimizer."
            )
    iterations = options.get("maxiter", 2000)
    tol = options.get("gtol", options.get("pgtol", options.get("tol", _GTOL)))
    return tol, iterations, options.get("maxfun", _CALLS * iterations + 1)


def _positive(seconds: float | None) -> float | None:
    """BoTorch passes what is left of its time, which may be nothing."""
    return None if seconds is None else max(seconds, 1e-9)
