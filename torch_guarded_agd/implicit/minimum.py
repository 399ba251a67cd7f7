"""What holds at a fitted point: the active constraints, their multipliers, and the `Equations`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from ..constraints.sqp.assessment import tolerance
from ..constraints.sqp.rows import largest, turned
from ..core.formulas import MARGIN
from .call import Caller
from .doubts import ROUNDING, Candidate, Doubt, Examination, Objection
from .iterative import Unsettled
from .system import Equations, Sets, equilibrated
from .ways import Large, Whole

_POWERS = (1 / 2, 2 / 3, 1 / 3)
"""The step of a finite difference is eps to one of these powers, times the entries' sizes. They are
tried in turn: a sharp bend needs a shorter step, and noise a longer one."""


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
        g = call.slopes(multipliers)[1]
        sets = Sets(free, _active(way, x, c, equalities))
        metric = equilibrated(way.jacobian, sets)[0].pow(-2).where(free, 0.0)
        multipliers = way.plain(metric, sets).solve(g.to(device), 0 * c)[1]
        pulls = way.jacobian.power(1).transposed_times(multipliers.abs())
    gradient = call.gradient(multipliers)
    slopes = gradient.detach().to(device)
    point = Candidate(x, f, c, lower, upper, equalities, multipliers, slopes, pulls, call.eps)
    found = _first_that_settles(way.systems(gradient, sets), point)
    verdict = found.verdict()
    # A wrong H may be the cause of another doubt.
    is_due = (verdict.doubts != Doubt.NOT_FINITE) & (call.is_custom | (verdict.doubts != Doubt.FAR))
    is_due &= verdict.doubts != Doubt.DEPENDENT
    is_wrong = is_due & (call.is_cut | ~_is_confirmed(found.system, point, again, is_due))
    doubt = Doubt.CUSTOM if call.is_custom else Doubt.ROUGH
    verdict = verdict._replace(doubts=verdict.doubts.masked_fill(is_wrong, doubt))
    return Minimum(found.system, gradient, found.at_lower, verdict)


@contextmanager
def second_derivatives() -> Iterator[None]:
    """Explains the error of an operation that has no second derivative."""
    try:
        yield
    except (torch.OutOfMemoryError, Unsettled):
        raise
    except RuntimeError as error:
        raise RuntimeError(
            "Gradients through a solve need the second derivatives of its loss, and torch has "
            f"failed to take them: {error}. Write that operation with simpler ones."
        ) from error


def _first_that_settles(systems: Iterator[Equations], point: Candidate) -> Examination:
    for system in systems:
        try:
            return Examination(system, point)
        except Unsettled as error:
            message = str(error)
    raise Unsettled(message)


def _active(way: Whole | Large, x: Tensor, c: Tensor, equalities: Tensor) -> Tensor:
    """A mask of the active constraints. One that is always 0, such as a masked one, is not.

    Where all entries are within rounding of 0, the answer may be 0, and their sizes say nothing.
    """
    eps, plain = way.call.eps, way.jacobian.power(1)
    slopes = plain.times(torch.ones_like(x))
    columns = equilibrated(way.jacobian, Sets(x.isfinite(), slopes > 0))[0]
    reach = largest((x / columns).abs())[:, None] * columns
    allowed = MARGIN * tolerance(eps)[0] * x.abs() + ROUNDING * eps * reach
    allowed = plain.times(allowed + MARGIN * x.abs() * (largest(x.abs()) <= eps)[:, None])
    return (equalities | (c <= allowed)) & ((slopes != 0) | (c != 0))


def _is_confirmed(system: Equations, point: Candidate, again: Caller, is_due: Tensor) -> Tensor:
    """Whether a difference of gradients confirms H, which a kink or a custom function spoils.

    A small error that changes with the step's length comes from the difference, and not from H.
    """
    columns, free, random = system.columns, system.sets.free, torch.Generator().manual_seed(0)
    signs = torch.randn(columns.shape[1], generator=random, device="cpu").to(columns.device).sign()
    x = system.sizes_of(point.x)
    sizes = x + largest(x)[:, None] / MARGIN + point.f.abs().sqrt()[:, None]
    move, errors = signs * sizes.where(sizes > 0, 1.0) * columns, list[Tensor]()
    for power in _POWERS:
        step = turned(move * point.eps**power, point.x, point.lower, point.upper)
        ahead = (point.x + step).clamp(point.lower, point.upper)
        ahead, slopes = (own.to(x.device) for own in again(ahead, point.multipliers))
        error = (slopes - point.slopes - system.bend(step := ahead - point.x)) * columns
        length = largest(system.sizes_of(step))
        errors.append((largest(error.abs()) / length).where(free.any(1), 0.0).nan_to_num(1.0))
        least, most = torch.stack(errors).aminmax(dim=0)
        is_right = (least <= point.eps**0.25) | (MARGIN * least < most.clamp(max=0.5))
        if (is_right | ~is_due).all():
            break
    return is_right
