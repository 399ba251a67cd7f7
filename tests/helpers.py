"""Losses and probes that several test files use."""

import io
import math

import torch

from torch_guarded_agd import minimize
from torch_guarded_agd.problems import Problem

F32, F64 = torch.float32, torch.float64


def leaf(values, dtype=F64, device="cpu"):
    return torch.as_tensor(values, dtype=dtype).clone().to(device).requires_grad_()


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def bowl(x):
    """Coupled, mildly non-convex and well conditioned, so that every method is quick on it.

    Its minimum is 0, at all ones.
    """
    z = x.flatten() - 1
    weights = torch.linspace(1, 3, len(z), dtype=z.dtype).to(z.device)
    return (weights * (z**2 / 4 + 1 - z.cos())).sum() + (z[1:] - z[:-1]).square().sum() / 4


START = [-1.5, 0.3, 2.5, -0.4]


def wavy(x):
    """Has saddles near the start, so that runs meet witnesses and curvature steps."""
    return bowl(x) + 1.5 * (2 * x).cos().sum() / 2


def small_network(dtype=F64, device="cpu"):
    """A 3-6-5-2 tanh network on 40 points. It draws nothing, so it is the same in any torch."""

    def entries(*shape, offset):
        steps = torch.arange(math.prod(shape), dtype=F64) + offset
        return (steps**2).sin().view(shape).to(dtype).to(device)

    shapes = [(6, 3), (6,), (5, 6), (5,), (2, 5), (2,)]
    params = [(entries(*s, offset=50 * i) / 2).requires_grad_() for i, s in enumerate(shapes)]
    inputs = 2 * entries(40, 3, offset=500)
    targets = torch.stack([inputs.sum(1).sin(), inputs[:, 0] * inputs[:, 1] / 2], dim=1)

    def loss():
        hidden = (inputs @ params[0].T + params[1]).tanh()
        hidden = (hidden @ params[2].T + params[3]).tanh()
        return (hidden @ params[4].T + params[5] - targets).square().mean()

    return Problem(params, loss)


def cosines(a):
    """Σ aᵢ(1 + cos xᵢ), whose L1, L2 and L3 are all max aᵢ."""
    return lambda x: (a * (1 + x.cos())).sum()


def ridge():
    """Starts so near a saddle that AGD's certificate fails before its iterates have left."""
    x, weights = leaf([1e-4] + [3.1] * 29), torch.tensor([0.03] + [1.0] * 29)
    return Problem([x], lambda: cosines(weights)(x))


def quadratic(eigenvalues, seed=0, dtype=F64):
    """A matrix with this spectrum in a random basis, and a random vector."""
    generator = torch.Generator().manual_seed(seed)
    n = len(eigenvalues)
    basis = torch.linalg.qr(torch.randn(n, n, generator=generator, dtype=F64)).Q
    matrix = basis * torch.as_tensor(eigenvalues, dtype=F64) @ basis.T
    return ((matrix + matrix.T) / 2).to(dtype), torch.randn(n, generator=generator, dtype=F64).to(
        dtype
    )


def gradient(f, x):
    x = x.detach().requires_grad_()
    with torch.enable_grad():
        return torch.autograd.grad(f(x), x)[0]


class Counted:
    """A closure that counts its calls, and lets `fault(call, loss)` replace the loss."""

    def __init__(self, closure, fault=None):
        self.closure, self.fault, self.calls = closure, fault, 0

    def __call__(self):
        self.calls += 1
        loss = self.closure()
        return self.fault(self.calls, loss) if self.fault else loss


def iterate(optimizer, closure, iterations):
    """Run that many more iterations, or to the end."""
    last = optimizer.report.iterations + iterations
    return minimize(optimizer, closure, max_evals=10**6, callback=lambda r: r.iterations >= last)


def path(optimizer, f, x, iterations):
    """The parameters before the first iteration and after each."""
    points = [x.detach().clone()]

    def record(report):
        points.append(x.detach().clone())
        return len(points) > iterations

    minimize(optimizer, lambda: f(x), max_evals=10**6, callback=record)
    return points


def evaluated(optimizer, f, x, **options):
    """Every point at which `minimize` calls the closure."""
    points = []

    def closure():
        points.append(x.detach().clone())
        return f(x)

    minimize(optimizer, closure, **options)
    return points


def is_subsequence(expected, points, tolerance=1e-9):
    """Whether the `expected` points occur among `points`, in order."""
    remaining = iter(points)
    return all(
        any(torch.allclose(point, wanted, rtol=0, atol=tolerance) for point in remaining)
        for wanted in expected
    )


def through_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


def tensors_in(value):
    """The distinct tensors in a nest of containers."""
    if isinstance(value, torch.Tensor):
        return [value]
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, (list, tuple)):
        return list({id(t): t for item in value for t in tensors_in(item)}.values())
    return []


def state_bytes(optimizer):
    return sum(tensor.nbytes for tensor in tensors_in(optimizer.state_dict()))


def inverse_hessian(steps):
    """The H of quasi-Newton `steps` as a float64 matrix, if their geometry is the identity."""
    if steps.dense is not None:
        R = steps.dense._matrix.double() * steps.dense.scale
        return R.T @ R
    S, Y, W, D = (part.double() for part in steps.pairs._parts())
    V = torch.eye(S.shape[1], dtype=F64) - Y.T @ W @ S
    return steps.pairs.gamma * V.T @ V + (W @ S).T * D @ (W @ S)


def state_entries(optimizer):
    return sum(tensor.numel() for tensor in tensors_in(optimizer.state_dict()))


_PRICES = torch.tensor([-0.5, 0.3, 2.0, 5.0], dtype=F64)
FALSE_SLOPES = {
    "xlogy": (lambda p: (1 + p.xlogy(p) + _PRICES * p).sum(-1), (-1 - _PRICES).exp()),
    "where": (
        lambda p: (1 + torch.where(p > 0, p * p.log(), 0) + _PRICES * p).sum(-1),
        (-1 - _PRICES).exp(),
    ),
    "both bounds": (
        lambda p: (3 + p.xlogy(p) + (1 - p).xlogy(1 - p) - _PRICES * p).sum(-1),
        _PRICES.sigmoid(),
    ),
    "relu": (lambda p: (4 * (p.relu() - 0.8).square() + _PRICES * p).sum(-1), 0.8 - _PRICES / 8),
    "abs, beside a constant": (
        lambda p: (100 + p * p + (1 + _PRICES / 8) * p - 2 * p.abs()).sum(-1),
        0.5 - _PRICES / 16,
    ),
}
"""Losses on [0, 1] whose slope by autograd points the wrong way on a bound, with their minima."""
