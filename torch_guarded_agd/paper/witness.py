"""Witnesses: pairs of points that prove a function is not (strongly) convex.

The paper's inequalities hold in exact arithmetic only. Near a minimum, rounding would "prove" a
convex loss guilty, so a pair is first weighed (`evidence`) and then judged (`is_proof`).
"""

from __future__ import annotations

import math

from ..core.evaluation.rounding import Rounding
from ..core.run import Run
from ..core.vectors.point import Secant
from .noise import gradient_noise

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
    worst_gap = rounding.worst_value_noise(abs(start.f) + max(terms, rounding.start_grad) * reach)
    if secant.grad_change > 0 and _gap(secant, bound) > worst_gap:
        return math.inf
    shortfall = bound * length - secant.bend / length
    if shortfall <= _NOISE_MARGIN * rounding.eps * max(terms, rounding.start_grad):
        return 0.0
    return math.inf if shortfall > worst else shortfall


def is_suspect(rounding: Rounding, secant: Secant, bound: float) -> bool:
    """Whether that inequality holds beyond the known rounding: enough to act on, not to report."""
    beyond = secant.length > 0 and _gap(secant, bound) > rounding.allowance(secant.start)
    return beyond or evidence(rounding, secant, bound) > 0


def _gap(secant: Secant, bound: float) -> float:
    return (bound - secant.curvature) * secant.length * secant.length / 2


def is_proof(run: Run, evidence: float) -> bool:
    """Whether `evidence` exceeds the gradient's real noise. Measuring that can cost three calls."""
    if evidence in (0.0, math.inf):
        return evidence > 0
    return evidence > _NOISE_MARGIN * gradient_noise(run)
