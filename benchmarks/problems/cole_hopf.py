"""The exact solution of Burgers' equation from u(x, 0) = −sin πx."""

from __future__ import annotations

from typing import Any

import numpy as np


def burgers_solution(points: Any, viscosity: float) -> Any:
    """At each row (x, t) of an array: the Cole-Hopf formula, by Gauss-Hermite quadrature."""
    nodes, weights = np.polynomial.hermite.hermgauss(200)
    shifted = np.pi * (points[:, :1] - np.sqrt(4 * viscosity * points[:, 1:]) * nodes)
    density = weights * np.exp(-np.cos(shifted) / (2 * np.pi * viscosity))
    return -(np.sin(shifted) * density).sum(1) / density.sum(1)
