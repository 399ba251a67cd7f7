"""Full-batch optimizers for PyTorch, under the guard of "Convex Until Proven Guilty"."""

from . import classic, problems
from .core.evaluation.full_batch import full_batch
from .core.optim.minimize import minimize
from .core.report import Report, Status
from .gauss_newton.covariance import covariance
from .gauss_newton.optimizer import GuardedGaussNewton
from .guarded.optimizer import GuardedAGD
from .lbfgs.optimizer import LBFGS
from .quasi_newton.optimizer import GuardedQuasiNewton
from .search.lowest_curvature import lowest_curvature

__all__ = [
    "LBFGS",
    "GuardedAGD",
    "GuardedGaussNewton",
    "GuardedQuasiNewton",
    "Report",
    "Status",
    "classic",
    "covariance",
    "full_batch",
    "lowest_curvature",
    "minimize",
    "problems",
]
