"""What a true ending costs on well-conditioned fits, beside torch's L-BFGS with its defaults."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torch_guarded_agd import GuardedQuasiNewton, minimize
from torch_guarded_agd.problems import Problem

from ..harness.meter import Meter
from ..harness.tables import table

_FITS = ("Least squares", "Logistic", "Poisson", "Gaussian process")


def _fit(name: str, dtype: torch.dtype) -> Problem:
    torch.manual_seed(0)
    X = torch.randn(200, 10, dtype=dtype)
    signal = X @ torch.randn(10, dtype=dtype) / 4
    noisy, counts = signal + torch.randn(200, dtype=dtype) / 3, torch.poisson(signal.exp())
    w = torch.zeros(3 if name == _FITS[3] else 10, dtype=dtype, requires_grad=True)

    def process() -> Tensor:
        t, (scale, length, noise) = X[:40, 0], w.exp()
        K = scale * (-(t[:, None] - t).square() / length).exp() + noise * torch.eye(40)
        y = (2 * t).sin() + X[:40, 1] / 5
        return (y @ torch.linalg.solve(K, y) + K.logdet()) / 80

    losses = (
        lambda: (X @ w - noisy).square().mean(),
        lambda: softplus(-(signal + X[:, 0].roll(1)).sign() * (X @ w)).mean(),
        lambda: ((X @ w).exp() - counts * (X @ w)).mean(),
        process,
    )
    return Problem([w], losses[_FITS.index(name)])


def run(quick: bool, workers: int) -> str:
    """Calls to the end, and the gradient norm there. torch has one step of 1,000 iterations."""
    rows = []
    for name, dtype in ((n, d) for n in _FITS for d in (torch.float64, torch.float32)):
        ours, theirs = _fit(name, dtype), Meter(_fit(name, dtype), 10**4)
        report = minimize(GuardedQuasiNewton(ours.params), ours.loss, progress=False)
        theirs.run(lambda m: torch.optim.LBFGS(m.problem.params, max_iter=1000).step(m))
        calls = theirs.calls
        theirs()
        norms = (f"{norm:.0e}" for norm in (report.grad_norm, theirs.grad_norms[-1]))
        rows.append([name, str(dtype)[6:], report.status.name, report.evaluations, calls, *norms])
    return table(["", "", "Status", "Calls", "torch's", "Gradient", "torch's"], rows)
