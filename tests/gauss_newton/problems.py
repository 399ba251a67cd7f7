"""Small least-squares problems."""

import torch
from torch import nn

from tests.helpers import F64, leaf

TIMES = torch.linspace(0, 4, 30, dtype=F64)
SIGNAL = 3 * (-TIMES / 1.5).exp() + 0.5 + 0.02 * (7 * TIMES**2).sin()


def decay(p):
    return p[0] * (-TIMES.to(p) / p[1]).exp() + p[2] - SIGNAL.to(p)


def curve(dtype=F64, device="cpu"):
    p = leaf([10.0, 0.2, 0.0], dtype, device)
    return [p], lambda: decay(p)


def pinn(count=30, width=12, dtype=F64, device="cpu"):
    """u′ = −u + cos 3t from u(0) = 1. It has 193 parameters, and draws nothing."""
    layers = nn.Linear(1, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 1)
    net = nn.Sequential(*layers).to(dtype)
    for i, param in enumerate(net.parameters()):
        param.data.copy_((torch.arange(param.numel()).view_as(param) + 9.0 * i).square().sin() / 2)
    net, times = net.to(device), torch.linspace(0, 2, count, dtype=dtype)[:, None].to(device)

    def residuals():
        t = times.detach().requires_grad_()
        (slope,) = torch.autograd.grad((u := net(t)).sum(), t, create_graph=True)
        return {"ode": (slope + u - (3 * t).cos()) / count**0.5, "start": u[0] - 1}

    return [*net.parameters()], residuals


def sum_of_squares(returned):
    parts = returned.values() if isinstance(returned, dict) else [returned]
    return sum(part.abs().square().sum() for part in parts)


def flat(params):
    return torch.cat([param.detach().flatten() for param in params]).cpu()
