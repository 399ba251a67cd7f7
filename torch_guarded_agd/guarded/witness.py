"""Witnesses: pairs of points that prove a function is not (strongly) convex.

The paper's inequalities hold in exact arithmetic only. Near a minimum, rounding would "prove" a
convex loss guilty, so a pair is first weighed (`evidence`) and then judged (`is_proof`).
"""

from __future__ import annotations

import math

from ..core import noise
from ..core.point import Secant
from ..core.rounding import Rounding
from ..core.run import Run

_NOISE_MARGIN = 4
"""Gradient errors by which a witness must hold: two gradients, each with room to spare."""


def evidence(rounding: Rounding, secant: Secant, bound: float) -> float:
    """How firmly `secant`, from v to u, shows f(u) < f(v) + g(v)ᵀ(u − v) + (bound/2)‖u − v‖².

    The answer is the gradient error that it would take to fake this: zero if the inequality
    fails or is within the dtype's rounding, and infinite if no kernel could be so wrong.
    """
    if not (secant.curvature < bound and secant.length > 0):
        return 0.0
    start, length = secant.start, secant.length
    reach = rounding.reach(start)
    terms = max(secant.gradient_lipschitz, abs(bound)) * reach + start.grad_norm
    worst = rounding.worst_grad_noise(terms)
    gap = (bound - secant.curvature) * length * length / 2
    if secant.grad_change > 0 and gap > worst * reach + rounding.worst_value_noise(start.f):
        return math.inf
    shortfall = bound * length - secant.bend / length
    if shortfall <= _NOISE_MARGIN * rounding.eps * max(terms, rounding.start_grad):
        return 0.0
    return math.inf if shortfall > worst else shortfall


def is_proof(run: Run, evidence: float) -> bool:
    """Whether `evidence` exceeds the gradient's real noise. Measuring that can cost three calls."""
    if evidence in (0.0, math.inf):
        return evidence > 0
    return evidence > _NOISE_MARGIN * noise.gradient_noise(run)
