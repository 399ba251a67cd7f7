"""The form that every problem takes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

Device = torch.device | str


@dataclass(frozen=True)
class Problem:
    """Parameters at their starting values, and a loss of them.

    Attributes:
        params: What to give the optimizer.
        loss: Computes the loss, without calling `backward`.
        tol: The gradient norm at which the benchmark counts it solved, if it goes by that.
        model: The network that owns `params`, if there is one.
        data: The inputs and targets, if it is a fit to some.

    Example:
        >>> from torch_guarded_agd import GuardedQuasiNewton, minimize, problems
        >>> problem = problems.phase(seed=1)
        >>> minimize(GuardedQuasiNewton(problem.params, tol=problem.tol), problem.loss).status.name
        'CONVERGED'
    """

    params: list[Tensor]
    loss: Callable[[], Tensor]
    tol: float | None = None
    model: torch.nn.Module | None = None
    data: tuple[Tensor, ...] = ()

    def closure(self) -> Tensor:
        """A closure as `torch.optim.LBFGS` wants it: clears `.grad`, and calls `backward`."""
        for param in self.params:
            param.grad = None
        loss = self.loss()
        loss.backward()
        return loss


class Draws:
    """Seeded random tensors that are the same, up to rounding, in any dtype and on any device."""

    def __init__(self, seed: int, dtype: torch.dtype, device: Device) -> None:
        self.generator = torch.Generator().manual_seed(seed)
        self.dtype, self.device = dtype, device

    def normal(self, *shape: int) -> Tensor:
        """Standard normal entries."""
        return self.place(torch.randn(shape, generator=self.generator, dtype=torch.float64))

    def uniform(self, *shape: int) -> Tensor:
        """Entries uniform on [0, 1)."""
        return self.place(torch.rand(shape, generator=self.generator, dtype=torch.float64))

    def subset(self, size: int, of: int) -> Tensor:
        """`size` distinct indices below `of`."""
        return torch.randperm(of, generator=self.generator)[:size].to(self.device)

    def place(self, tensor: Tensor) -> Tensor:
        """`tensor` in this dtype and on this device."""
        return tensor.to(self.dtype).to(self.device)
