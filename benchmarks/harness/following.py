"""Following the true error of a solver that sees nothing but the training loss."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from statistics import median

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from torch_guarded_agd.problems import Problem, rosenbrock

from ..problems.networks import Judged
from .meter import Meter

_SPACING = 1.02
"""The error is measured again when the calls have grown by this factor."""

_CLOSE = 1.01
"""An error within this factor of a goal has reached it. The last digits would decide otherwise."""

_WARM_UP = 10


@dataclass
class Answer:
    """The error of the lowest point so far, after some numbers of calls, and the weights' norm."""

    calls: list[int] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)
    norm: float = math.nan

    @property
    def final(self) -> float:
        return self.errors[-1]

    @property
    def best(self) -> float:
        return min(self.errors)

    def cost_of(self, error: float, unit: str) -> float:
        """The "calls" or "seconds" after which the error was first as low as this."""
        pairs = zip(getattr(self, unit), self.errors, strict=True)
        return next((cost for cost, own in pairs if own <= error), math.inf)

    @torch.no_grad()
    def judge(self, problem: Judged, calls: int, seconds: float = math.nan) -> None:
        """Enter the parameters as they stand."""
        self.calls.append(calls)
        self.seconds.append(seconds)
        self.errors.append(problem.error().item())
        self.norm = parameters_to_vector(problem.params).norm().item()


class Follower:
    """Sees the loss of each call. Its clock is CPU time, and stands still while it judges."""

    def __init__(self, problem: Judged) -> None:
        self._problem, self._answer = problem, Answer()
        self._calls, self._lowest, self._at = 0, math.inf, torch.zeros(0)
        self._began = time.process_time()

    @property
    def seconds(self) -> float:
        """So far."""
        return time.process_time() - self._began

    def see(self, loss: Tensor) -> Tensor:
        """Take in a call, and return its loss."""
        now, answer = self.seconds, self._answer
        self._calls += 1
        if loss < self._lowest:
            self._lowest = loss.item()
            self._at = parameters_to_vector(self._problem.params).detach()
            if not answer.calls or self._calls > _SPACING * answer.calls[-1]:
                answer.judge(self._problem, self._calls, now)
        self._began = time.process_time() - now
        return loss

    def finish(self) -> Answer:
        """Judge the lowest point too."""
        vector_to_parameters(self._at, self._problem.params)
        self._answer.judge(self._problem, self._calls, self.seconds)
        return self._answer


def follow(problem: Judged, solver: Callable[[Meter], None], calls: int) -> Answer:
    """One run, after a warm-up."""
    Meter(rosenbrock(), _WARM_UP).run(solver)
    problem.closure()
    follower = Follower(problem)
    Meter(Problem(problem.params, lambda: follower.see(problem.loss())), calls).run(solver)
    return follower.finish()


def times_sooner(ours: Iterable[Answer], peers: Iterable[Answer]) -> float:
    """The peer's seconds over ours, to the higher of the two best errors. A median of the seeds."""

    def ratio(own: Answer, peer: Answer) -> float:
        goal = _CLOSE * max(own.best, peer.best)
        return peer.cost_of(goal, "seconds") / own.cost_of(goal, "seconds")

    return median(map(ratio, ours, peers))
