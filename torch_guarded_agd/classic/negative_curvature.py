"""Hybrid gradient and negative-curvature descent (Ma; 2016, section 3.2)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

from ..core.optim.groups import Params
from ..core.optim.optimizer import FullBatchOptimizer
from ..core.options import POSITIVE, SEED, Rules, one_of
from ..core.run import Method, Run
from ..search.backtracking import Backtracking
from ..search.second_order import SecondOrder
from .gradient_descent import ArmijoDescent


class NegativeCurvatureDescent(FullBatchOptimizer):
    """x⁺ = x − ∇f(x)/L₁ while ‖∇f‖ > `tol`; then x⁺ = x ± (2|λ|/L₂)e, if λ is negative enough.

    (λ, e) is the Hessian's lowest eigenpair. The sign, which the slides leave out, is the one that
    does not go uphill.

    Args:
        L1, L2: Lipschitz constants of the gradient and Hessian. Without one, its step backtracks.
        curvature_tol: ε_H. A run ends with λ_min ≥ −ε_H; see `SecondOrder` for the default.
        eigensolver: "lanczos" or "power".
        seed: Picks the random starts of the searches.

    Example:
        >>> import torch
        >>> from torch_guarded_agd import minimize
        >>> x = torch.zeros(2, requires_grad=True)  # The gradient is 0 here.
        >>> optimizer = NegativeCurvatureDescent([x], tol=1e-3)
        >>> round(minimize(optimizer, lambda: x.cos().sum()).loss, 3)
        -2.0
    """

    _RULES: ClassVar[Rules] = {
        "L1": POSITIVE.or_none(),
        "L2": POSITIVE.or_none(),
        "curvature_tol": POSITIVE.or_none(),
        "eigensolver": one_of("lanczos", "power"),
        "seed": SEED,
    }

    def __init__(
        self,
        params: Params,
        *,
        L1: float | None = None,
        L2: float | None = None,
        curvature_tol: float | None = None,
        eigensolver: str = "lanczos",
        seed: int = 0,
        **options: Any,
    ) -> None:
        options |= {"curvature_tol": curvature_tol, "eigensolver": eigensolver, "seed": seed}
        super().__init__(params, L1=L1, L2=L2, **options)

    def _start(self, run: Run, options: Mapping[str, Any]) -> Method:
        search = Backtracking.starting(run, options["L1"], options["lr"])
        descent = ArmijoDescent(search, growth=1.0 if options["L1"] else 2.0)
        power = options["eigensolver"] == "power"
        return SecondOrder(descent, options["curvature_tol"], options["L2"], options["seed"], power)
