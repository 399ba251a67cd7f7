"""The other methods of the papers, each written to be read beside its source.

They take the options of every optimizer and keep the same contract. A constant that is left out
is estimated. The sources:

- 2017: Carmon, Duchi, Hinder and Sidford, "Convex Until Proven Guilty", and its supplement.
- 2016: the same authors, "Accelerated Methods for Non-Convex Optimization".
- Ma: Yi Ma, "Computational Principles for High-dim Data Analysis", lecture 17, 2021.
- Waldspurger: Irène Waldspurger's lecture notes "Optimization for machine learning".
"""

from .accelerated_nonconvex import AcceleratedNonconvex
from .almost_convex import AlmostConvexAGD
from .cubic_newton import CubicNewton
from .gradient_descent import GradientDescent
from .heavy_ball import HeavyBall
from .langevin import Langevin
from .negative_curvature import NegativeCurvatureDescent
from .nesterov import Nesterov
from .newton import Newton
from .newton_cg import NewtonCG
from .nonlinear_cg import NonlinearCG
from .perturbed_agd import PerturbedAGD
from .perturbed_gd import PerturbedGD
from .restarted_agd import RestartedAGD
from .trust_region import TrustRegion

__all__ = [
    "AcceleratedNonconvex",
    "AlmostConvexAGD",
    "CubicNewton",
    "GradientDescent",
    "HeavyBall",
    "Langevin",
    "NegativeCurvatureDescent",
    "Nesterov",
    "Newton",
    "NewtonCG",
    "NonlinearCG",
    "PerturbedAGD",
    "PerturbedGD",
    "RestartedAGD",
    "TrustRegion",
]
