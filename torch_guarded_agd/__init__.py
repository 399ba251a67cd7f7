"""Full-batch optimizers for PyTorch, under the guard of "Convex Until Proven Guilty"."""

from . import adapters, classic, problems
from .batched.api import least_squares_batch, minimize_batch
from .batched.report import BatchReport
from .constraints.returned import Constrained
from .core.evaluation.full_batch import full_batch
from .core.report import Report, Status
from .error_bars.covariance import covariance
from .gauss_newton.optimizer import GuardedGaussNewton
from .guarded.optimizer import GuardedAGD
from .implicit.single import differentiable
from .lbfgs.optimizer import LBFGS
from .quasi_newton.optimizer import GuardedQuasiNewton
from .running.minimize import minimize
from .search.lowest_curvature import lowest_curvature

__all__ = [
    "LBFGS",
    "BatchReport",
    "Constrained",
    "GuardedAGD",
    "GuardedGaussNewton",
    "GuardedQuasiNewton",
    "Report",
    "Status",
    "adapters",
    "classic",
    "covariance",
    "differentiable",
    "full_batch",
    "least_squares_batch",
    "lowest_curvature",
    "minimize",
    "minimize_batch",
    "problems",
]
