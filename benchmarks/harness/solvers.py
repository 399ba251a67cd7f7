"""The contestants. Each runs with one setting throughout, and with no stopping rule of its own."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from torch_guarded_agd import GuardedAGD, GuardedQuasiNewton, minimize
from torch_guarded_agd.problems import baseline

from . import full_matrix
from .meter import Meter

BASELINE, QUASI_NEWTON, AGD = "torch L-BFGS", "GuardedQuasiNewton", "GuardedAGD"
DENSE, ADAM, BROYDEN = "SciPy BFGS", "Adam", "Dense self-scaled Broyden"
GAUSS_NEWTON, SHORT_BASELINE = "GuardedGaussNewton", "torch L-BFGS, history 10"
FAST_DENSE, SOAP, RAW = "Dense BFGS", "SOAP", "precondition=False"

FOREVER = 10**9

_FIRST_GRADIENT = {torch.float32: 1e6, torch.float64: 1e30}
"""torch's L-BFGS drops a pair if yᵀs ≤ 10⁻¹⁰, so its loss is scaled up to this gradient. Its first
line search takes the fourth power of that, which must not overflow."""

_RATES = (1e-3, 3e-3, 1e-2)


def ours(make: Callable[..., torch.optim.Optimizer], meter: Meter, **options: Any) -> None:
    """An optimizer of this package. Its report is left on the meter."""
    optimizer: Any = make(meter.problem.params, **{"tol": 0, **options})
    try:
        minimize(optimizer, meter, max_evals=FOREVER, progress=False)
    finally:
        meter.report = optimizer.report


def torch_lbfgs(meter: Meter, history: int = 100) -> None:
    """torch.optim.LBFGS at its best. It is stepped again for as long as that moves it."""
    params = meter.problem.params
    optimizer = baseline.torch_lbfgs(params, FOREVER, history)
    meter.least_gradient = _FIRST_GRADIENT[params[0].dtype]
    before = None
    while before is None or not torch.equal(before, parameters_to_vector(params)):
        before = parameters_to_vector(params)
        try:
            optimizer.step(meter)
        except (IndexError, RuntimeError):  # Its line search raises on some non-finite values.
            return


def adam(rate: float, meter: Meter) -> None:
    """Adam at a constant rate."""
    optimizer = torch.optim.Adam(meter.problem.params, lr=rate)
    while True:
        optimizer.step(meter)


def soap(rate: float, meter: Meter) -> None:
    """SOAP from pytorch-optimizer at a constant rate, with no weight decay."""
    from pytorch_optimizer import SOAP

    optimizer = SOAP(meter.problem.params, lr=rate, weight_decay=0)
    while True:
        meter()
        optimizer.step()


def _value_and_gradient(meter: Meter, x: Tensor) -> tuple[Tensor, Tensor]:
    params = meter.problem.params
    with torch.no_grad():
        for param, piece in zip(params, x.split([p.numel() for p in params]), strict=True):
            param.copy_(piece.view_as(param))
    with torch.enable_grad():
        loss = meter().detach()
    return loss, torch.cat([param.grad.flatten() for param in params if param.grad is not None])


def _in_numpy(meter: Meter) -> tuple[Callable[[Any], tuple[float, Any]], Any]:
    """The problem as a function of a float64 array, and its start."""

    def function(x: Any) -> tuple[float, Any]:
        loss, gradient = _value_and_gradient(meter, torch.from_numpy(x))
        return loss.item(), gradient.double().numpy()

    return function, parameters_to_vector(meter.problem.params).detach().double().numpy()


def scipy(method: str, meter: Meter, bounds: Any = None, **options: float) -> None:
    """A method of scipy.optimize.minimize, which works in float64."""
    from scipy.optimize import minimize

    options = {"gtol": 0, "maxiter": FOREVER, **options}
    minimize(*_in_numpy(meter), jac=True, method=method, bounds=bounds, options=options)


def dense(update: full_matrix.Update, meter: Meter) -> None:
    """A quasi-Newton method with a full matrix."""
    full_matrix.minimize(*_in_numpy(meter), update)


def pytorch_minimize(meter: Meter) -> None:
    """The L-BFGS of the pytorch-minimize package, at history 100."""
    import torchmin

    def function(x: Tensor) -> Tensor:
        loss, gradient = _value_and_gradient(meter, x.detach())
        return loss + gradient @ (x - x.detach())  # Has that value and that gradient.

    start = parameters_to_vector(meter.problem.params).detach()
    options = {"history_size": 100, "gtol": 0, "xtol": 0, "gtd_tol": 0}
    torchmin.minimize(function, start, method="l-bfgs", max_iter=FOREVER, options=options)


SOLVERS: dict[str, Callable[[Meter], None]] = {
    QUASI_NEWTON: partial(ours, GuardedQuasiNewton),
    AGD: partial(ours, GuardedAGD),
    BASELINE: torch_lbfgs,
    RAW: partial(ours, GuardedQuasiNewton, precondition=False),
    SHORT_BASELINE: partial(torch_lbfgs, history=10),
    "SciPy L-BFGS-B": partial(scipy, "L-BFGS-B", maxcor=100, ftol=0, maxfun=FOREVER),
    FAST_DENSE: partial(dense, full_matrix.bfgs),
    "SciPy CG": partial(scipy, "CG"),
    "pytorch-minimize": pytorch_minimize,
}
"""Those that run on all seven problems."""

AT_RATES: dict[str, dict[str, Callable[[Meter], None]]] = {
    name: {f"{name} at {rate}": partial(solver, rate) for rate in _RATES}
    for name, solver in ((ADAM, adam), (SOAP, soap))
}
"""Those that need a rate. Each problem is judged by the best one."""

ALL_SOLVERS: dict[str, Callable[[Meter], None]] = {
    **SOLVERS,
    **AT_RATES[ADAM],
    **AT_RATES[SOAP],
    DENSE: partial(scipy, "BFGS"),
    BROYDEN: partial(dense, full_matrix.self_scaled_broyden),
}
