"""Formulas that single runs and rows share.

They use only operators. So each argument is a float, or a tensor with a row for each problem.
"""

from typing import Any

ULPS = 4
"""Units in the last place by which a well-conditioned computation is allowed to be off."""

MARGIN = 10
"""A quantity within this factor of its rounding error is negligible."""

PLATEAU = 0.05
"""On a plateau, the fall and the slope are below this share of what the first slope promised."""

VANISHED = 1e-6
"""A derivative that one step has cut to this share may have met a plateau."""


def allowance(eps: float, f: Any, inputs: Any) -> Any:
    """The error of a loss f, if rounding the parameters changes it by `inputs`."""
    return ULPS * eps * abs(f) + inputs


def resolution(eps: float, f: Any, stiffness: Any) -> Any:
    """A fall that values of the size f cannot show. A positive f may sum rounded residuals.

    `stiffness` is the curvature per relative change of the parameters.
    """
    return allowance(eps, f, 2 * eps * (f * (f > 0)) ** 0.5 * stiffness**0.5)


def floor(eps: float, stiffness: Any) -> Any:
    """A fall that even the gradients cannot show."""
    return (MARGIN * eps) ** 2 * stiffness


def most_excused(f: Any, first_f: Any) -> Any:
    """The largest fall that may pass for rounding, in a run that has moved.

    A run can reach a place so stiff that rounding hides as much as the loss has ever ranged over.
    """
    return (abs(f) + abs(first_f - f)) / MARGIN


def leads(own_slope: Any, slope: Any) -> Any:
    """Whether the entries with `own_slope` give over `PLATEAU` of a step's downhill `slope`."""
    return (own_slope < PLATEAU * slope) & (slope < 0)


def is_stranded(vanished: Any, rise: Any, slope: Any, bend: Any) -> Any:
    """Whether a step after which the gradient has `vanished` is on a plateau.

    The gradient also vanishes at a minimum. But a step that hits a minimum so exactly follows a
    parabola just as exactly, and a step onto a plateau does not.
    """
    return vanished & (abs(rise - (slope + bend / 2)) >= VANISHED * bend)


def flattens(rise: Any, slope: Any, bend: Any) -> Any:
    """Whether a step fell over a short part of its length, and then went far on a plateau."""
    return (rise > PLATEAU * slope) & (rise < 0) & (abs(slope + bend) < -PLATEAU * slope)


def is_out_of_range(eps: float, f: Any, first_f: Any, size: Any, first_size: Any) -> Any:
    """Whether the loss has fallen until it, or the parameters' `size`, is at the dtype's edge."""
    far, deep = (1e50, -1e100) if eps < 1e-10 else (1e15, -1e30)
    return (f < -2 * abs(first_f)) & ((f < deep) | ((size > far) & (size > 2 * first_size)))
