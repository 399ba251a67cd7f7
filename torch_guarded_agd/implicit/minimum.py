"""What holds at a fitted point: the active constraints, their multipliers, and the `Equations`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from ..constraints.sqp.assessment import tolerance
from ..constraints.sqp.rows import largest
from ..core.formulas import MARGIN
from .call import Call, Caller
from .doubts import ROUNDING, Candidate, Doubt, Examination, Objection
from .iterative import Unsettled
from .system import Equations, Sets, equilibrated
from .ways import Large, Whole


class Minimum(NamedTuple):
    """`gradient` is the Lagrangian's, with its graph. See `Examination` for `at_lower`."""

    system: Equations
    gradient: Tensor
    at_lower: Tensor
    verdict: Objection


def examined(way: Whole | Large, lower: Tensor, upper: Tensor, again: Caller) -> Minimum:
    """The multipliers are fitted afresh, so any solver may have found the point."""
    call, device = way.call, way.device
    given = call.x, call.values.detach(), lower, upper, call.equalities
    x, values, lower, upper, equalities = (own.to(device) for own in given)
    f, c, free = values[:, 0], values[:, 1:], (lower < x) & (x < upper)
    sets, multipliers, pulls = Sets(free, c > c), torch.zeros_like(c), torch.zeros_like(x)
    if c.shape[1]:
        g = call.pull(call.values, torch.cat([torch.ones_like(c[:, :1]), multipliers], 1))
        sets = Sets(free, _active(way, x, c, equalities))
        metric = equilibrated(way.jacobian, sets)[0].pow(-2).where(free, 0.0)
        multipliers = way.plain(metric, sets).solve(g.to(device), 0 * c)[1]
        pulls = way.jacobian.power(1).transposed_times(multipliers.abs())
    gradient = call.gradient(multipliers.to(call.x.device))
    slopes = gradient.detach().to(device)
    point = Candidate(x, f, c, lower, upper, equalities, multipliers, slopes, pulls, call.eps)
    found = _first_that_settles(way.systems(gradient, sets), point)
    verdict = found.verdict()
    if call.is_custom:
        is_right = _is_confirmed(call, found.system, point, again)
        is_wrong = ~is_right & (verdict.doubts != Doubt.NOT_FINITE)
        verdict = verdict._replace(doubts=verdict.doubts.masked_fill(is_wrong, Doubt.CUSTOM))
    return Minimum(found.system, gradient, found.at_lower, verdict)


@contextmanager
def second_derivatives() -> Iterator[None]:
    """Says why an operation that has none is a problem here."""
    try:
        yield
    except (torch.OutOfMemoryError, Unsettled):
        raise
    except RuntimeError as error:
        raise RuntimeError(
            "Gradients through a solve need the second derivatives of its loss, and torch has "
            f"failed to take them: {error}"
        ) from error


def _first_that_settles(systems: Iterator[Equations], point: Candidate) -> Examination:
    for system in systems:
        try:
            return Examination(system, point)
        except Unsettled as error:
            message = str(error)
    raise Unsettled(message)


def _active(way: Whole | Large, x: Tensor, c: Tensor, equalities: Tensor) -> Tensor:
    """A constraint that is constant, as a mask makes it, is never active."""
    eps, plain = way.call.eps, way.jacobian.power(1)
    slopes = plain.times(torch.ones_like(x))
    columns = equilibrated(way.jacobian, Sets(x.isfinite(), slopes > 0))[0]
    reach = largest((x / columns).abs())[:, None] * columns
    allowed = plain.times(MARGIN * tolerance(eps)[0] * x.abs() + ROUNDING * eps * reach)
    return (equalities | (c <= allowed)) & ((slopes != 0) | (c != 0))


def _is_confirmed(call: Call, system: Equations, point: Candidate, again: Caller) -> Tensor:
    """A custom function's second derivative may be wrong in silence, so a difference checks H."""
    columns, random = system.columns, torch.Generator().manual_seed(0)
    signs = torch.randn(columns.shape[1], generator=random, device="cpu").to(columns.device).sign()
    x = (point.x / columns).where(system.sets.free, 0.0)
    sizes = x.abs() + largest(x.abs())[:, None] / MARGIN + point.f.abs().sqrt()[:, None]
    ahead = point.x + signs * sizes.where(sizes > 0, 1.0) * columns * point.eps**0.5
    step = ahead.clamp(point.lower, point.upper) - point.x
    moved = again(*(own.to(call.x.device) for own in (point.x + step, point.multipliers)))
    change = (moved.to(step.device) - point.slopes) * columns
    error = (change - system.bend(step) * columns).norm(dim=1)
    allowed = point.eps**0.25 * (step / columns).where(system.sets.free, 0.0).norm(dim=1)
    return (error <= allowed) & (not call.is_cut)
