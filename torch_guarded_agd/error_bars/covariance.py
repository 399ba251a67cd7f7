"""Standard errors of a fit, from curvature that is measured afresh, as MINUIT and Ceres do."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from ..compiling.eager import eagerly
from ..core.evaluation.evaluator import Closure
from ..core.evaluation.precision import full_precision
from ..core.optim.bounds import Bound, checked_bounds
from ..core.optim.opening import standalone_run
from ..core.options import FLAG
from ..core.run import Run
from ..core.stopping.unfitted import unfitted
from ..core.vectors.ranks import GroupOption
from ..gauss_newton.graph import Graph
from ..gauss_newton.residuals import Residuals
from ..gauss_newton.sparse.probing import unit_width
from ..gauss_newton.uncertainty import Covariance, Wanted, entry_names
from .agreement import values_disagree
from .curvature import DenseFit, hessian, kinks
from .data import Linearised
from .given import Given, is_loss
from .scatter import Mixed, Scatter
from .sparse import SparseFit
from .spectrum import Spectrum
from .wanted import Named, wanted_of

_FAR = 0.1
"""A point is no minimum if Newton's step from it is this many standard errors long."""

_ROUNDING = 100
"""Newton's step raises no doubt if it is less than this many times the parameters' rounding."""


def covariance(
    params: Any,
    closure: Closure,
    *,
    of: Any = None,
    absolute_sigma: bool = False,
    lower: Bound = None,
    upper: Bound = None,
    robust: str | Mapping[str, str | None] | None = None,
    robust_scale: float | Mapping[str, float] = 1.0,
    process_group: GroupOption = None,
) -> Covariance:
    """The covariance of fitted parameters. Print the result for a table.

    For residuals it is s²(JᵀJ)⁻¹, where s² is their sum of squares over the degrees of freedom. A
    residual that is masked to 0 is no datum. For a negative log-likelihood it is the inverse of the
    Hessian. The parameters and their `.grad` are left as they were.

    Args:
        params: A tensor, parameters, named parameters, a dict of them, or groups. Those of
            an optimizer bring its bounds and its robust loss.
        closure: Returns the residuals, or the negative log-likelihood as a scalar: a sum over the
            data, and not a mean.
        of: The entries whose block is wanted: parameters, their names, or tensors picked from them
            such as `poses[17]`. It may be one, a list or a dict. The other entries are
            marginalised, not held. A large sparse fit needs this.
        absolute_sigma: The residuals are already divided by their standard deviations, so s² = 1.
        lower, upper: The bounds of the fit. An entry on one is held there.
        robust, robust_scale: Those of the fit. The errors are then those of Huber's formula.
        process_group: As for an optimizer. The ranks' data count as one set.

    Example:
        >>> data = torch.tensor([9.0, 10.0, 11.0, 14.0], dtype=torch.float64)
        >>> mean = data.mean().requires_grad_()
        >>> print(covariance({"mean": mean}, lambda: data - mean))
        name  value  error
        mean     11   1.08
    """
    FLAG.check("absolute_sigma", absolute_sigma)
    given = Given.of("covariance", params, lower, upper, robust, robust_scale)
    groups = [group | checked_bounds(group, index) for index, group in enumerate(given.groups)]
    named, tensors = given.named, given.tensors
    wanted, has_run, has_custom = wanted_of(of, named), False, False

    def loss() -> Any:
        nonlocal has_run, has_custom
        try:
            returned = closure()
        except ValueError:  # As torch.distributions raises, for a probe outside its domain.
            if has_run:
                return math.inf
            raise
        is_first, has_run = not has_run, True
        if is_loss(returned):
            own = returned[0] if isinstance(returned, tuple) else returned
            if is_first and isinstance(own, Tensor) and own.requires_grad:
                has_custom = Graph.behind([own], []).has_custom_function
            return returned
        if any(tensor.grad is not None for tensor in tensors if tensor.requires_grad):
            raise ValueError("The closure calls backward. Leave that out if it returns residuals.")
        return Residuals.of(returned, given.cost)

    with eagerly(), full_precision(), standalone_run(tensors, loss, process_group, groups) as run:
        return _measure(run, named, wanted, absolute_sigma, has_custom)


def _measure(
    run: Run, named: Named, wanted: Wanted, absolute_sigma: bool, has_custom: bool
) -> Covariance:
    """The result at the run's point. A custom function's second derivative is not trusted."""
    best, eps, far = run.best, run.rounding.eps, torch.full_like(run.best.x, math.inf)
    inside = ((best.x > run.bounds.project(-far)) & (best.x < run.bounds.project(far))).cpu()
    x, g = (vector.cpu().double() for vector in (best.x, best.projected))
    unit = 1 / run.space.ranks.size  # The loss over the negative log-likelihood.
    kept, spare, kinked = (inside, inside | (g != 0)), None, list[int]()
    if isinstance(run.oracle.traced(best), Residuals):  # A kink does not make J large.
        fit = SparseFit.at_best(run, len(wanted.columns)) or DenseFit(
            run, cast(Residuals, run.oracle.traced(best))
        )
        held, free, (variance, slope), spare = _of_fit(fit, kept, absolute_sigma)
        # If a column of J is only rounding, so is its slope. That slope must not raise a doubt.
        units, is_faint = _units(run, held.lengths), (g * x).abs() < eps**0.5 * best.f * (x != 0)
        g = g.masked_fill(is_faint & (units != held.lengths), 0) / slope
        unit *= 2 * variance.item()
        bends_down = fit.bends_down(held, units, unit, slope.item())
    else:
        matrix, accuracy, _ = measured = hessian(run, unit, not has_custom)
        held, free = (Spectrum.of(matrix, accuracy, own) for own in kept)
        bends_down = bool(held.is_indefinite)
        kinked = [i for i in kinks(run, measured, unit) if inside[i]]

    fall, doubt, flat = free.fall(g).item(), "", run.oracle.flat
    if cut := unfitted(run):
        doubt = f"no gradient reaches {cut}, though the loss depends on it. Look for .item()"
    elif kinked:
        names = ", ".join(entry_names(flat, named, kinked[:3]))
        doubt = f"the loss has a kink in {names}, and no curvature to give errors"
    elif bends_down:
        doubt = "the loss bends down in some direction"
    elif fall > max(_FAR**2 / 2 * unit, (_ROUNDING * eps * (free.lengths * x).norm().item()) ** 2):
        steps = math.sqrt(2 * fall / unit) if unit else math.inf
        doubt = f"the loss still falls over about {steps:.2g} standard errors"
    elif values_disagree(run, held.lengths, unit):
        doubt = "the gradient is not that of the loss. Look for .detach() or a custom backward"
    flat.write(best.x)
    matrix = held.covariance(x.new_tensor(unit), wanted.columns)
    variances = partial(held.variances, unit=x.new_tensor(unit))
    return Covariance.of(flat, named, wanted, matrix, doubt, spare, variances)


def _of_fit(
    fit: Linearised, kept: tuple[Tensor, Tensor], absolute_sigma: bool
) -> tuple[Any, Any, Scatter, int]:
    """`Linearised.inverses`, and `Data.scatter`."""
    data, weights = fit.data, fit.data.informative().double()
    held, free = fit.inverses(weights, *kept)
    found, spare = data.scatter(held.rank, absolute_sigma)

    def rank(rows: Tensor) -> Tensor:
        """The sum of these rows' leverages."""
        unit = weights.new_ones(())
        return held.variances(fit.root(weights * rows), unit).nan_to_num_(0.0, 0.0).sum()

    if isinstance(data.cost, Mixed):
        held, _ = fit.inverses(weights * data.balance(found.variance, rank, absolute_sigma), *kept)
    return held, free, found, spare


def _units(run: Run, lengths: Tensor) -> Tensor:
    """The `lengths` of the columns of J, as units for the entries.

    A column may be only rounding, as one of a quaternion's is. It then takes the length of the
    longest column in its row of the parameter.
    """
    units = lengths.clone()
    for own, shape in zip(run.space.split(units), run.space.shapes, strict=True):
        longest = (rows := own.view(-1, unit_width(shape))).amax(1, keepdim=True)
        rows.copy_(rows.where(rows > run.rounding.eps**0.5 * longest, longest))
    return units
