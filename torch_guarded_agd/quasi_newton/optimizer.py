"""`GuardedQuasiNewton`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

from ..core.optim.bounds import Bound
from ..core.optim.groups import Params
from ..core.options import DEFAULT_RETRY_ON, FLAG, MAX_STEP, RetryOn, Rules, at_least, given_options
from ..core.run import Method, Run
from ..core.vectors.ranks import GroupOption
from ..guarded.base import GuardedOptimizer
from ..guarded.guard import Guard
from ..guarded.ledger import Ledger
from ..search.second_order import SecondOrder
from .steps import QuasiNewton


class GuardedQuasiNewton(GuardedOptimizer):
    """Self-scaled quasi-Newton steps under the guard of Carmon et al.: the fewest closure calls.

    Each iteration searches along −H∇f, then scales H and updates it. H starts as L-BFGS over a
    learned geometry. In a small model it later becomes a full matrix, with self-scaled Broyden
    updates. Whenever these steps lower the loss more slowly than the paper's Theorem 1 promises, a
    round of its Algorithm 3 runs beside them, and takes over if it is faster. The closure may
    return `Constrained`.

    Args:
        params: Parameters, named parameters or groups. They are optimized as one vector.
        history_size: Stored vectors, of which L-BFGS needs two per unit of its own history. The
            default is a full matrix if that fits into 48 MiB; else 5 MiB, and at least 32 vectors.
        precondition: Learn the parameters' units and factors for the weight matrices, and step in
            that geometry where it helps. False works on the raw parameters, in less memory.
        lower, upper: Bounds: a number, or a tensor that broadcasts to each parameter of its group.
            They may differ between groups. The closure is never called outside them.
        weight_decay: Adds weight_decay/2·‖x‖² to the loss, and may differ between groups. With
            "auto", `minimize` chooses it by `validate`.
        max_step: No closure call moves an entry further than this from where its iteration began.
        second_order: At a stationary point, look for negative curvature and go on along it.
        compile: Trace the closure, and run it as compiled code. That takes seconds once, and skips
            its side effects in most calls. See docs/compiling.md.
        tol, max_iter, lr, retry_on, process_group: See `FullBatchOptimizer`.

    Example:
        >>> import torch
        >>> from torch_guarded_agd import minimize
        >>> x = torch.tensor([-1.2, 1.0], requires_grad=True)
        >>> rosenbrock = lambda: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> minimize(GuardedQuasiNewton([x]), rosenbrock).status.name
        'CONVERGED'

    Reference:
        Carmon, Duchi, Hinder and Sidford, "Convex Until Proven Guilty", ICML 2017, for the guard.
    """

    _RULES: ClassVar[Rules] = {
        "history_size": at_least(2).or_none(),
        "precondition": FLAG,
        "second_order": FLAG,
        "max_step": MAX_STEP,
        "compile": FLAG,
    }

    def __init__(
        self,
        params: Params,
        *,
        history_size: int | None = None,
        precondition: bool = True,
        lower: Bound = None,
        upper: Bound = None,
        weight_decay: float | str = 0,
        max_step: float | None = None,
        second_order: bool = False,
        compile: bool = False,
        tol: float | None = None,
        max_iter: int = 20,
        lr: float | None = None,
        retry_on: RetryOn = DEFAULT_RETRY_ON,
        process_group: GroupOption = None,
        **others: Any,
    ) -> None:
        super().__init__(params, **given_options(locals()))

    def _start(self, run: Run, options: Mapping[str, Any]) -> Method:
        cheap = QuasiNewton.start(run, options["history_size"], run.first_step(options["lr"]))
        guard = Guard(cheap, Ledger.start(run), "regenerate")
        return SecondOrder(guard) if options["second_order"] else guard
