"""`GuardedAGD` and its two variants from the paper."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

from ..core.geometry import Geometry
from ..core.optim.bounds import Bound
from ..core.optim.groups import Params
from ..core.optim.optimizer import FullBatchOptimizer
from ..core.options import DEFAULT_RETRY_ON, FLAG, MAX_STEP, POSITIVE, RetryOn, Rules, given_options
from ..core.run import Method, Run
from ..core.vectors.point import Point
from ..core.vectors.ranks import GroupOption
from ..paper.practical import PracticalRounds
from ..paper.rounds import Theory
from ..paper.trajectory import MEMORY
from ..paper.until_guilty import CERTIFY_EVERY
from ..search.second_order import SecondOrder
from .base import GuardedOptimizer, geometry_for
from .guard import Guard
from .ledger import Ledger
from .momentum import Momentum

_SHARED_RULES = {"memory": MEMORY, "second_order": FLAG, "max_step": MAX_STEP, "compile": FLAG}
_PUBLISHED_RULES = {**_SHARED_RULES, "certify_every": CERTIFY_EVERY}


class GuardedAGD(GuardedOptimizer):
    """Accelerated gradient descent that tunes itself, under the guard of Carmon et al.

    Each iteration makes one closure call, at the extrapolated point:

        y⁺ = x − P∇f(x)/L,    x⁺ = y⁺ + ω(y⁺ − y)

    P is a learned geometry. Whenever these steps lower the loss more slowly than Theorem 1
    promises, a round of the paper's Algorithm 3 runs beside them, and takes over if it is faster.
    The state is at most 32 vectors of the parameters' size plus 1 MB, or 16 vectors with
    `precondition=False`.

    Args:
        params: Parameters, named parameters or groups. They are optimized as one vector.
        memory: How a witness search revisits a round's iterates: "regenerate" replays them in
            O(d) memory, and "store" keeps them. The iterates are the same.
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
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = GuardedAGD([x], tol=1e-5)
        >>> while not optimizer.done:
        ...     loss = optimizer.step(lambda: (x - 3).cosh().sum())
        >>> x.detach().round(decimals=3)
        tensor([3., 3.])

    Reference:
        Carmon, Duchi, Hinder and Sidford, "Convex Until Proven Guilty", ICML 2017.
    """

    _RULES: ClassVar[Rules] = {**_SHARED_RULES, "precondition": FLAG}

    def __init__(
        self,
        params: Params,
        *,
        memory: str = "regenerate",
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

    @staticmethod
    def paper(
        params: Params,
        *,
        c1: float = 0.01,
        exploit: bool = True,
        certify_every: int = 1,
        **options: Any,
    ) -> GuardedAGD:
        """The variant of the paper's experiments (supplement E.1).

        Args:
            c1: Sets α = c1·‖∇f‖^(2/3), so it depends on the loss's units. The paper used 0.01 for
                regression and 0.1 for MNIST.
            exploit: False never steps along negative curvature: the paper's C-Alg. 3.
            certify_every: Certify progress only every so many steps, which saves one call of three
                in the others (the first remark on Algorithm 1).
            options: Those of `GuardedAGD`, except `precondition` and bounds. L₁ starts at 1/lr, or
                at 1 as in the paper, and only grows.

        Example:
            >>> import torch
            >>> from torch_guarded_agd import minimize
            >>> x = torch.zeros(2, requires_grad=True)
            >>> optimizer = GuardedAGD.paper([x], tol=1e-3)
            >>> minimize(optimizer, lambda: (x - 1).cosh().sum()).status.name
            'CONVERGED'
        """
        return _PaperAGD(params, c1=c1, exploit=exploit, certify_every=certify_every, **options)

    @staticmethod
    def theory(
        params: Params,
        *,
        L1: float,
        L2: float | None = None,
        L3: float | None = None,
        tol: float,
        certify_every: int = 1,
        **options: Any,
    ) -> GuardedAGD:
        """Algorithm 3 with the constants of Theorem 1 (`L2`) or Theorem 2 (`L3`).

        Args:
            L1, L2, L3: Lipschitz constants of the first three derivatives. Given both L2 and L3,
                the better bound is used. An L1 that proves too small is doubled.
            tol: The paper's ε, above 0.
            certify_every: As in `GuardedAGD.paper`.
            options: Those of `GuardedAGD`, except `precondition` and bounds. `lr` is not used.

        Example:
            >>> import torch
            >>> from torch_guarded_agd import minimize
            >>> x = torch.zeros(2, requires_grad=True)
            >>> optimizer = GuardedAGD.theory([x], L1=2, L2=2, tol=1e-2)
            >>> minimize(optimizer, lambda: (x - 1).cosh().sum()).status.name
            'CONVERGED'
        """
        if L2 is None and L3 is None:
            raise ValueError(
                "GuardedAGD.theory needs L2 (Theorem 1) or L3 (Theorem 2), but both are None. "
                "GuardedAGD(params) needs no constants."
            )
        return _TheoryAGD(
            params, L1=L1, L2=L2, L3=L3, tol=tol, certify_every=certify_every, **options
        )

    def _geometry(self, run: Run, options: Mapping[str, Any], start: Point | None) -> Geometry:
        return geometry_for(run, options, start, for_momentum=True)

    def _start(self, run: Run, options: Mapping[str, Any]) -> Method:
        method = self._first_order(run, options)
        if not options["second_order"]:
            return method
        if not isinstance(method, Theory):
            return SecondOrder(method)
        alpha, eta, _ = method.constants(options["tol"])
        return SecondOrder(method, tolerance=alpha, eta=eta)

    def _first_order(self, run: Run, options: Mapping[str, Any]) -> Method:
        step = run.first_step(options["lr"])
        cheap = Momentum(1 / run.geometry.first_step(step), run.best, run.best.x, step)
        return Guard(cheap, Ledger.start(run), options["memory"])


class _Published(GuardedAGD):
    """The paper's own variants, which work on the raw parameters and have no bounds."""

    _PER_GROUP: ClassVar[tuple[str, ...]] = ("weight_decay",)

    def __init__(
        self,
        params: Params,
        *,
        memory: str = "regenerate",
        second_order: bool = False,
        max_step: float | None = None,
        compile: bool = False,
        **others: Any,
    ) -> None:
        FullBatchOptimizer.__init__(self, params, **given_options(locals()))


class _PaperAGD(_Published):
    _RULES: ClassVar[Rules] = {**_PUBLISHED_RULES, "c1": POSITIVE, "exploit": FLAG}

    def _name(self) -> str:
        return "GuardedAGD.paper"

    def _first_order(self, run: Run, options: Mapping[str, Any]) -> Method:
        L1, tau = 1 / (options["lr"] or 1.0), options["certify_every"]
        return PracticalRounds(
            run.best, L1, options["memory"], tau, options["c1"], options["exploit"]
        )


class _TheoryAGD(_Published):
    _RULES: ClassVar[Rules] = {
        **_PUBLISHED_RULES,
        "L1": POSITIVE,
        "L2": POSITIVE.or_none(),
        "L3": POSITIVE.or_none(),
        "tol": POSITIVE,
    }

    def _name(self) -> str:
        return "GuardedAGD.theory"

    def _first_order(self, run: Run, options: Mapping[str, Any]) -> Method:
        L1, L2, L3 = options["L1"], options["L2"], options["L3"]
        return Theory(run.best, L1, options["memory"], options["certify_every"], L2, L3)
