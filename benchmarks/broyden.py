"""Dense self-scaled Broyden (Al-Baali), the strongest method in the PINN papers, as a peer."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.optimize import line_search

Array = Any


def minimize(function: Callable[[Array], tuple[float, Array]], x: Array) -> None:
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
        H, moved = np.eye(len(x)), False
        f, g = value(x), gradient(x)
        previous = f + np.linalg.norm(g) / 2  # As in SciPy's BFGS: a first step of length 1.
        while True:
            direction = -H @ g
            t = line_search(value, gradient, x, direction, g, f, previous, maxiter=30)[0]
            if t is None or not value(x + t * direction) < f:
                break
            x, previous, moved = x + t * direction, f, True
            H = _update(H, t * direction, gradient(x) - g, -t * t * direction @ g)
            f, g = value(x), gradient(x)


def _update(H: Array, s: Array, y: Array, sBs: float) -> Array:
    """`sBs` is sᵀH⁻¹s."""
    Hy, sy = H @ y, s @ y
    if not sy > 0:
        return H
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
    vectors = np.stack([Hy, s / sy - Hy / (h * sy), s], axis=1)
    return H / tau + vectors * [-1 / (h * sy * tau), phi * h * sy / tau, 1 / sy] @ vectors.T
