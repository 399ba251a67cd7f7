"""Algorithm 1 by itself, as a test of strong convexity."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from torch import Tensor

from ..core.evaluation.evaluator import Closure
from ..core.optim.opening import standalone_run
from ..core.options import POSITIVE, check_at_most
from ..core.vectors.ranks import GroupOption
from .proximal import Proximal
from .trajectory import MEMORY
from .until_guilty import CERTIFY_EVERY, Pair, UntilGuilty
from .witness import is_proof


@dataclass(frozen=True)
class Verdict:
    """The outcome of `agd_until_guilty`. A point is a list of tensors like the trainable ones.

    Attributes:
        converged: Whether ‖∇f(y)‖ ≤ tol. With no witness either, rounding stopped the run.
        y: y_t if it converged, else the best iterate.
        witness: Points (u, v) with f(u) < f(v) + ∇f(v)ᵀ(u − v) + (σ/2)‖u − v‖², or None.
        steps: t, the number of AGD steps.
        evaluations: Closure calls, the witness search included.
    """

    converged: bool
    y: list[Tensor]
    witness: tuple[list[Tensor], list[Tensor]] | None
    steps: int
    evaluations: int


class _UntilProven(UntilGuilty):
    """Skips pairs that rounding could explain, since the pair that it finds goes to the user."""

    def _select(self, pairs: list[Pair]) -> list[Pair]:
        firm = [pair for pair in pairs if pair.evidence]
        return super()._select(firm) if firm else []


def agd_until_guilty(
    params: Tensor | Iterable[Tensor],
    closure: Closure,
    *,
    L: float,
    sigma: float,
    tol: float,
    memory: str = "regenerate",
    certify_every: int = 1,
    process_group: GroupOption = None,
) -> Verdict:
    """Minimise an L-smooth loss as if it were σ-strongly convex, or prove that it is not.

    The parameters are the starting point, and are left as they are. With `certify_every` = τ,
    progress is certified only every τ steps, which saves one call of three in the others.

    Returns:
        A result with `converged`, `y`, `witness`, `steps` and `evaluations`. `witness` is None, or
            points (u, v) with f(u) < f(v) + ∇f(v)ᵀ(u − v) + (σ/2)‖u − v‖².

    Example:
        >>> import torch
        >>> x = torch.tensor([0.01], dtype=torch.float64, requires_grad=True)
        >>> verdict = agd_until_guilty([x], lambda: x.cos().sum(), L=1, sigma=0.5, tol=1e-8)
        >>> verdict.witness is not None
        True
    """
    L, sigma = POSITIVE.check("L", L), POSITIVE.check("sigma", sigma)
    tol, memory = POSITIVE.check("tol", tol), MEMORY.check("memory", memory)
    certify_every = CERTIFY_EVERY.check("certify_every", certify_every)
    check_at_most("sigma", sigma, "L", L)
    with standalone_run(params, closure, process_group) as run:
        agd = _UntilProven.start(Proximal(run.best, 0.0), tol, L, sigma, memory, certify_every)
        while not agd.verdict:
            agd.step(run)
        if agd.verdict in ("rough", "outside", "bound"):
            raise ValueError(
                f"The loss is not L-smooth with L={L!r}: step {agd.t} fell short of the descent "
                "that this promises, or could not be evaluated. Raise L."
            )
        unflatten, witness = run.oracle.flat.unflatten, None
        if agd.verdict == "guilty":
            agd.find_witness_pair(run)
            for pair in agd.pairs:
                if is_proof(run, pair.evidence) and (located := agd.locate(run, pair)):
                    witness = unflatten(located[0]), unflatten(located[1])
        converged = agd.verdict == "converged"
        y = agd.last if converged else agd.best.point
        return Verdict(converged, unflatten(y.x), witness, agd.t, run.tally.calls)
