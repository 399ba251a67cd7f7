"""`GuardedGaussNewton`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, ClassVar

from ..compiling.eager import eagerly
from ..constraints.returned import Constrained
from ..core.evaluation.evaluator import Closure, NoGradient
from ..core.optim.bounds import Bound
from ..core.optim.groups import Params, params_of
from ..core.optim.session import Session
from ..core.options import DEFAULT_RETRY_ON, FLAG, MAX_STEP, RetryOn, Rules, at_least, given_options
from ..core.run import Method, Run
from ..core.vectors.ranks import GroupOption, mesh_device
from ..guarded.base import GuardedOptimizer
from ..guarded.guard import Guard
from ..guarded.ledger import Ledger
from ..quasi_newton.steps import QuasiNewton
from .residuals import TEMPLATE, SumOfSquares
from .robust import TERM_RULES, TermLosses
from .turns import Turns


class GuardedGaussNewton(GuardedOptimizer):
    """Least squares, for a closure that returns its residuals: curve fits, PINNs, inverse problems.

    The loss is Σ|r|², with no ½. Levenberg-Marquardt steps solve

        (JᵀJ + μD²)v = −Jᵀr,

    and take turns with those of `GuardedQuasiNewton`, by what each earns for its cost. Both run
    under the guard of Carmon et al. The Jacobian J is read from the closure's own graph, so the
    model and its calls of `torch.autograd.grad` need no change. If J is sparse, that is found too.

    The closure returns a tensor of any shape, or a tuple, list or dict of them, real or complex.
    A dict's names become `report.terms`. It must not call `backward`. `step` returns the loss.
    For constraints, wrap the residuals in `Constrained`.

    Args:
        params: Parameters, named parameters or groups. They are optimized as one vector.
        lower, upper: Bounds: a number, or a tensor that broadcasts to each parameter of its group.
            They may differ between groups. The closure is never called outside them.
        robust: "soft_l1", "huber" or "cauchy", as in SciPy's `least_squares`, to resist outliers.
        robust_scale: The size at which a residual begins to count as an outlier. Both may be dicts,
            by the names of the closure's terms. A term that is left out stays quadratic.
        max_memory: The bytes for the Jacobian and its matrices. None is 1 GiB on a CPU, and a
            quarter of a GPU's memory. A large model gets steps for random sums of its residuals.
            If those do not fit either, it gets only quasi-Newton steps, and a warning.
        precondition, weight_decay, max_step: See `GuardedQuasiNewton`.
        compile: The same. It speeds up the quasi-Newton steps: a Jacobian needs a plain call.
        tol, max_iter, lr, retry_on, process_group: See `FullBatchOptimizer`.

    Example:
        >>> import torch
        >>> from torch_guarded_agd import minimize
        >>> t, p = torch.linspace(0, 90, 10), torch.tensor([1.0, 10.0], requires_grad=True)
        >>> y = 500 * (-t / 30).exp()
        >>> report = minimize(GuardedGaussNewton([p]), lambda: p[0] * (-t / p[1]).exp() - y)
        >>> p.detach().round(decimals=2)
        tensor([500.,  30.])

    Reference:
        Moré, "The Levenberg-Marquardt algorithm: implementation and theory", 1978.
    """

    _RULES: ClassVar[Rules] = {
        **TERM_RULES,
        "max_memory": at_least(0).or_none(),
        "precondition": FLAG,
        "max_step": MAX_STEP,
        "compile": FLAG,
    }

    def __init__(
        self,
        params: Params,
        *,
        lower: Bound = None,
        upper: Bound = None,
        robust: str | Mapping[str, str | None] | None = None,
        robust_scale: float | Mapping[str, float] = 1.0,
        max_memory: int | None = None,
        precondition: bool = True,
        weight_decay: float | str = 0,
        max_step: float | None = None,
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
        quasi_newton = QuasiNewton.start(run, None, run.first_step(options["lr"]))
        turns = Turns.start(run, quasi_newton, options["max_memory"])
        return Guard(turns, Ledger.start(run), "regenerate")

    @contextmanager
    def _open(self, closure: Closure, budget: float, validates: bool = False) -> Iterator[Session]:
        options, params, keeper = self._options(), params_of(self.param_groups), self._keeper
        if mesh_device(params) is not None:
            raise ValueError(
                "GuardedGaussNewton cannot use parameters that FSDP2 has sharded, since each rank "
                "needs whole rows of the Jacobian. Use DistributedDataParallel, or give "
                "GuardedQuasiNewton the sum of squares."
            )
        if not callable(closure):
            raise TypeError(
                f"GuardedGaussNewton needs a closure: optimizer.step(closure), with\n{TEMPLATE}"
            )
        robust = TermLosses(options["robust"], options["robust_scale"])

        def may_change() -> bool:
            return bool(keeper.driver and keeper.driver.run.is_stale)

        def pulls() -> bool:
            """A small fit uses `pull` in every call, since a backward pass rounds differently."""
            method = keeper.driver and keeper.driver.method
            turns = method.cheap if isinstance(method, Guard) else None
            return isinstance(turns, Turns) and turns.is_small and not options["compile"]

        squares = SumOfSquares(params, robust, may_change, pulls)

        def loss() -> Any:
            if isinstance(returned := closure(), Constrained):
                return replace(returned, loss=squares(returned.loss))
            return squares(returned)

        try:
            with eagerly(), super()._open(loss, budget, validates) as session:
                yield session
        except NoGradient:
            raise ValueError(
                "The closure's residuals reach none of the optimizer's parameters. Check that "
                "those require grad, that the model uses these very tensors, and that nothing "
                "detaches the residuals."
            ) from None
