"""Peers with a full matrix: BFGS, and Al-Baali's self-scaled Broyden of the PINN papers.

SciPy's own BFGS multiplies matrices, which takes seconds a step at 2,000 parameters. These work in
place, on one triangle.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.linalg.blas import dsymv, dsyr, dsyr2
from scipy.optimize import line_search

Array = Any
Update = Callable[[Array, Array, Array, float], None]
"""Changes H, given a step s, its gradient change y with sᵀy > 0, and sᵀH⁻¹s."""


def minimize(function: Callable[[Array], tuple[float, Array]], x: Array, update: Update) -> None:
    """Run with SciPy's strong Wolfe search, until it fails even along the gradient."""

    @lru_cache(maxsize=50)
    def evaluate(key: bytes) -> tuple[float, Array]:
        return function(np.frombuffer(key).copy())

    def value(x: Array) -> float:
        return evaluate(x.tobytes())[0]

    def gradient(x: Array) -> Array:
        return evaluate(x.tobytes())[1]

    moved = True
    while moved:
        H, moved = np.eye(len(x), order="F"), False
        f, g = value(x), gradient(x)
        previous = f + np.linalg.norm(g) / 2  # As in SciPy's BFGS: a first step of length 1.
        while True:
            direction = dsymv(-1.0, H, g)
            t = line_search(value, gradient, x, direction, g, f, previous, maxiter=30)[0]
            if t is None or not value(x + t * direction) < f:
                break
            x, previous, moved = x + t * direction, f, True
            s, y = t * direction, gradient(x) - g
            if s @ y > 0:
                update(H, s, y, -t * s @ g)
            f, g = value(x), gradient(x)


def bfgs(H: Array, s: Array, y: Array, _: float) -> None:
    """The textbook update."""
    Hy, sy = dsymv(1.0, H, y), s @ y
    dsyr2(1 / sy, s, (1 + y @ Hy / sy) / 2 * s - Hy, a=H, overwrite_a=True)


def self_scaled_broyden(H: Array, s: Array, y: Array, sBs: float) -> None:
    """As Urban, Stefanou and Pons state it."""
    Hy, sy = dsymv(1.0, H, y), s @ y
    h, b = y @ Hy / sy, sBs / sy
    a, tau, phi = b * h - 1, min(1, 1 / b), 1.0
    if a > 1e-10:
        rho = min(1, h * (1 - math.sqrt(a / (1 + a))))
        theta = max((rho - 1) / a, min(1 / rho, (1 - b) / b))
        sigma = 1 + a * theta
        q = abs(sigma) ** (1 / (1 - len(s)))
        tau, phi = (
            min(tau * q, sigma) if theta <= 0 else tau * min(q, 1 / theta),
            (1 - theta) / sigma,
        )
    H /= tau
    dsyr(-1 / (h * sy * tau), Hy, a=H, overwrite_a=True)
    dsyr(phi * h * sy / tau, s / sy - Hy / (h * sy), a=H, overwrite_a=True)
    dsyr(1 / sy, s, a=H, overwrite_a=True)
