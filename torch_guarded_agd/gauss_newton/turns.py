"""The cheap steps of `GuardedGaussNewton`: two kinds take turns, by what each earns for its cost.

One kind leads, and has long turns. In between, the other gets a short one, and takes the lead if it
earns more. Each time that it does not, the leader's turns double in length.
"""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass, field

from ..core.evaluation.oracle import Stuck
from ..core.report import warn
from ..core.run import Run
from ..core.vectors.point import Secant
from ..guarded.guard import CheapSteps
from ..quasi_newton.steps import QuasiNewton
from .beginning import Beginning
from .direct import PRICE, Direct
from .finish import Finish
from .marquardt import Marquardt
from .quote import Quote
from .residuals import Residuals
from .sketching.sizing import Sizing
from .sparse.levenberg import Levenberg
from .sparse.search import SparseQuote, Sparsity
from .sparse.system import SparseSystem
from .systems import Orthogonal
from .workspace import Workspace

_FIRST_TURN = 100
"""The first turn costs this many calls. After a shorter one, a network is still so near its random
start that Gauss-Newton steps are slow."""

_SHORT_TURN, _SHORT_JACOBIANS = 30, 3
"""A short turn costs this many calls, or as much as this many Jacobians if that is more."""

_FAR_BEHIND = 3
"""A kind that earns this many times less loses its turn after `_SHORT_TURN` calls. On a hard PINN,
early Jacobians would otherwise take a quarter of the time."""

_LEAD = (3, 16)
"""A long turn costs at least and at most as much as so many short ones."""

_POLISHED = 1e-3
"""A fit whose fall is within rounding takes one more step for its digits, unless the fall is below
this share of rounding."""

_CLOSING = 0.5
"""A small fit keeps its Gauss-Newton turn while each step halves the loss, or the fall that is
left. Near a minimum above 0 such steps earn almost nothing, and yet are about to end the run."""

_FAR_OFF = 300
"""A run is warned if its first Jacobian is put off for more calls than this."""


@dataclass(eq=False)
class Turns(CheapSteps):
    """Costs are in closure calls. What a step earns is the fall of the loss's logarithm.

    Attributes:
        budget: `max_memory`.
        uses_jacobian: Whether it is the turn of the Gauss-Newton steps.
        price: The cost of a Jacobian; 0 if it is not known yet, and infinite if it does not fit.
        saved: What all quasi-Newton steps have cost. No Jacobian may cost more.
        spent: The cost of this turn so far.
        length: The cost at which a long turn ends. It is 0 in a short turn.
        lead: How many short turns a long one is worth.
        rates: What quasi-Newton and Gauss-Newton steps have lately earned for each call.
        grouping: `Reading.grouping`.
        plain_step: `step_size`, if the last step was a Gauss-Newton one.
        left: `Finish.left` before the last step, if J was regular.
        evidence: The last message, once the Jacobian has shown that the run is at its answer.
        is_small: Whether the Jacobians are `Direct`, wherever the graph allows that.
    """

    quasi_newton: QuasiNewton
    budget: int | None
    uses_jacobian: bool
    marquardt: Marquardt = field(default_factory=Marquardt)
    price: float = 0.0
    saved: float = _FIRST_TURN
    spent: float = 0.0
    length: float = _FIRST_TURN
    lead: int = 1
    rates: list[float] = field(default_factory=lambda: [0.0, 0.0])
    grouping: int = 0
    failed: bool = False
    plain_step: float = 0.0
    left: float = math.inf
    evidence: str = ""
    sizing: Sizing = field(default_factory=Sizing)
    sparsity: Sparsity = field(default_factory=Sparsity)
    is_small: bool = False

    @classmethod
    def start(cls, run: Run, quasi_newton: QuasiNewton, budget: int | None) -> Turns:
        """From the best point."""
        is_network, is_easy, may_be_sparse, is_small = Beginning.of(run, budget)
        if waits := is_network or is_easy:
            model = "network" if is_network else "fit that is well conditioned"
            note = f"A {model} begins with {_FIRST_TURN} quasi-Newton steps."
            run.findings.setdefault("jacobian_note", note)
        marquardt, sparsity = Marquardt(is_network=is_network), Sparsity(is_dense=not may_be_sparse)
        return cls(quasi_newton, budget, not waits, marquardt, sparsity=sparsity, is_small=is_small)

    def resumed(self, run: Run) -> Turns:
        self.quasi_newton, self.marquardt = self.quasi_newton.resumed(run), self.marquardt.resumed()
        self.left, self.evidence = math.inf, ""
        return self

    @property
    def step_size(self) -> float:
        return self.plain_step or self.quasi_newton.step_size

    @property
    def has_failed(self) -> bool:
        return self.failed

    @property
    def ends_by_itself(self) -> bool:
        return self.left < math.inf

    def conclusion(self, run: Run) -> str:
        if run.best.f == 0 and run.tol is None:
            return "The sum of squares is exactly 0."
        return self.evidence if run.tol is None else ""

    @property
    def escapes(self) -> bool:
        is_large = self.marquardt.is_network or self.sparsity.pattern
        return bool(is_large) and self.price < math.inf and not self.evidence

    def escape(self, run: Run) -> bool:
        """A network or a sparse fit gets one more Gauss-Newton step before it ends.

        Heavy terms hide the soft directions from quasi-Newton steps and a check, but not from J.
        """
        best = run.best
        if not (self.escapes and best.f and best.grad_norm) or run.meets_tol(best):
            return False
        self.failed = True  # The other steps have come to their end, so any price is allowed.
        if not self.uses_jacobian:
            self._hand_over(run, 0.0)
        if self.sparsity.pattern and not (self.marquardt.bending or self.marquardt.retries):
            self.marquardt.forget()
        self.step(run)
        if run.best.f < best.f - run.rounding.allowance(best) - run.rounding.floor(best):
            return True
        run.accept(best)  # The ending speaks of this point.
        return False

    def doubt(self, run: Run) -> str:
        has_doubt = isinstance(self.marquardt, Levenberg) and self.marquardt.has_doubt
        return "By the Jacobian, the answer is still far from here." * has_doubt

    def step(self, run: Run) -> Secant | None:
        before, left_before = run.best.f, self.left
        if self.uses_jacobian and (prepared := self._direct(run) or self._prepared(run)):
            system = prepared.system()
            if isinstance(system, SparseSystem) and not isinstance(self.marquardt, Levenberg):
                self._begin_sparse_steps(system)
            finish = Finish(run, system)
            if finish.left <= (1 if self.left <= 1 else _POLISHED) and not self.marquardt.bending:
                self._conclude(run, finish)
                return None
            step = self.marquardt.step(run, system, self.price)
            self.left = finish.left if finish.is_regular or finish.left <= 1 else math.inf
            cost, self.marquardt = self.price + self.marquardt.calls, self.marquardt.resumed()
            if step and step.bend > 0:
                self.plain_step = step.bend / step.grad_change / step.grad_change
            if isinstance(prepared, Quote) and not isinstance(system, Orthogonal):
                directions = system.directions() if step else 0.0
                self.sizing.enter(prepared.rows, directions, _earned(run, before, step))
            run.note("gauss_newton")
        else:
            step, cost = self._quasi_newton_step(run), 1.0
            self.saved += cost
        if step is None and self.left <= 1:  # The next iteration ends the run.
            return None
        self.failed = step is None
        earned = _earned(run, before, step)
        halves = earned > -math.log(_CLOSING) or self.left < _CLOSING * left_before
        closes = self.uses_jacobian and self.marquardt.is_closing_in
        self._enter(run, earned, cost, closes or (halves and self.left < math.inf))
        return step

    def _quasi_newton_step(self, run: Run) -> Secant | None:
        run.oracle.expect_graphs(False)
        try:
            step = self.quasi_newton.step(run)
        except Stuck:
            self.failed = True
            self._hand_over(run, 0.0)
            raise
        self.plain_step = 0.0
        return step

    def _begin_sparse_steps(self, system: SparseSystem) -> None:
        """They set their damping directly. A long turn that is under way is made long enough."""
        first = 0.0 if self.failed else system.plan.solver.first_mu
        self.marquardt = Levenberg(mu=max(first, system.LEAST))
        self.length = self.length and max(self.length, _LEAD[1] * self.price)

    def _conclude(self, run: Run, finish: Finish) -> None:
        """J shows no more fall. If further calls do not confirm J, the other steps take over."""
        self.evidence = finish.evidence()
        self.left, self.failed = math.inf, not self.evidence
        if self.failed:
            self._hand_over(run, 0.0)

    def _enter(self, run: Run, earned: float, cost: float, is_closing_in: bool) -> None:
        """Record what a step has cost and earned, and end the turn if it is time."""
        own, short = self.uses_jacobian, max(_SHORT_TURN, _SHORT_JACOBIANS * self.price)
        short = _SHORT_TURN if short == math.inf else short
        self.spent += cost
        self.rates[own] += (earned - cost * self.rates[own]) / max(min(self.spent, short), cost)
        behind = self.failed or self.rates[own] < self.rates[not own]
        end = short if behind else max(self.length, short)
        if _FAR_BEHIND * self.rates[own] < self.rates[not own]:
            end = _SHORT_TURN
        if is_closing_in or (self.spent < end and not self.failed):
            return
        if self.length:
            self._hand_over(run, 0.0)
        elif behind:
            self.lead = min(2 * self.lead, _LEAD[1])
            self._hand_over(run, self.lead * short)
        else:
            self.spent, self.lead, self.length = 0.0, _LEAD[0], _LEAD[0] * short

    def _hand_over(self, run: Run, length: float) -> None:
        """Quasi-Newton steps that still work are left as they are, in case the turn comes back."""
        if self.uses_jacobian or self.failed:
            self.resumed(run)
        self.uses_jacobian, self.spent, self.length = not self.uses_jacobian, 0.0, length

    def _direct(self, run: Run) -> Direct | None:
        """A small fit's Jacobian at the best point, which needs no quote."""
        space, direct = run.space, None
        if self.is_small:
            workspace = Workspace.near(space.device, self.budget, space.ranks)
            direct = Direct.of(run.oracle.traced(run.best), run.oracle.flat, workspace)
        if direct:
            self.price = PRICE
            run.findings.update(jacobian_way="passes", jacobian_note="")
            run.count("jacobians")
        run.oracle.expect_graphs(True)
        return direct

    def _quote(self, run: Run, most: float) -> Quote | SparseQuote | None:
        workspace = Workspace.near(run.space.device, self.budget, run.space.ranks)
        if sparse := self.sparsity.quote(run, workspace, most):
            return sparse
        if isinstance(self.marquardt, Levenberg):  # J has stopped being sparse.
            self.marquardt = Marquardt(is_network=False)
        if not isinstance(residuals := run.oracle.traced(run.best), Residuals):
            return None
        if self.failed:  # The run may end after this step, so it gets the largest sketch that fits.
            self.sizing.wanted = sys.maxsize
        flat, is_network = run.oracle.flat, bool(self.marquardt.is_network)
        quote = Quote(residuals, flat, workspace, self.grouping, self.sizing, is_network)
        self.grouping = quote.grouping
        return quote

    def _prepared(self, run: Run) -> Quote | SparseQuote | None:
        """The Jacobian at the best point, or None after giving the turn away."""
        # If the other steps have failed, any price is allowed: the run would end otherwise.
        most = sys.float_info.max if self.failed else self.saved
        if quote := self._quote(run, most):
            last_price, self.price = self.price, quote.price
            if self.price <= most:
                run.findings.update(jacobian_way=quote.way, jacobian_note=quote.note)
                run.count("jacobians")
                if isinstance(quote, Quote) and not last_price:
                    quote.warn_if_slow()
                return quote
            run.findings["jacobian_note"] = quote.excuse
            is_far_off = isinstance(quote, Quote) and self.price > _FAR_OFF >= last_price
            if is_far_off and not run.findings.get("jacobians"):
                warn(quote.excuse)
        self.rates[True] = 0.0
        self.uses_jacobian, self.spent, self.length = False, 0.0, self.saved
        return None


def _earned(run: Run, before: float, step: Secant | None) -> float:
    """The fall of the loss's logarithm."""
    share = min(-step.rise / before, 1 - run.rounding.eps) if step and before else 0.0
    return -math.log1p(-share)
