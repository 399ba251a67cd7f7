"""Two small networks: a PINN, and the paper's classifier."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from os import PathLike

import torch
from torch import Tensor, nn

from .digits import mnist_features
from .problem import Device, Draws, Problem


class _FeatureMajorLinear(nn.Linear):
    """`nn.Linear` with its output stored feature by feature, which suits a tall, narrow batch."""

    def forward(self, input: Tensor) -> Tensor:
        return torch.addmm(self.bias[:, None], self.weight, input.T).T


def tanh_network(
    widths: Sequence[int], draw: Draws, linear: type[nn.Linear] = nn.Linear
) -> nn.Sequential:
    """Glorot-uniform weights and zero biases."""
    layers: list[nn.Module] = []
    for fan_in, fan_out in pairwise(widths):
        layer = linear(fan_in, fan_out, device="meta")
        weight = math.sqrt(6 / (fan_in + fan_out)) * (2 * draw.uniform(fan_out, fan_in) - 1)
        layer.weight, layer.bias = nn.Parameter(weight), nn.Parameter(weight.new_zeros(fan_out))
        layers += [layer, nn.Tanh()]
    return nn.Sequential(*layers[:-1])


class _Burgers(nn.Module):
    """u(x, t) = −sin πx + t(1 − x²)·net(x, t), which meets the initial and boundary conditions."""

    def __init__(self, net: nn.Module) -> None:
        super().__init__()
        self.net = net

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        correction = self.net(torch.stack([x, t], dim=-1)).squeeze(-1)
        return -torch.sin(math.pi * x) + t * (1 - x.square()) * correction


def burgers(
    seed: int = 0,
    *,
    dtype: torch.dtype = torch.float64,
    device: Device = "cpu",
    hidden: Sequence[int] = (32, 32, 32),
    points: int = 400,
    viscosity: float = 0.05,
) -> Problem:
    """A PINN for u_t + u·u_x = viscosity·u_xx on random points of [−1, 1] × [0, 1].

    `model(x, t)` is the solution, and `hidden` are the widths of its hidden layers.

    Example:
        >>> sum(param.numel() for param in burgers(hidden=(20, 20)).params)
        501
    """
    draw = Draws(seed, dtype, device)
    model = _Burgers(tanh_network([2, *hidden, 1], draw))
    xs, ts = 2 * draw.uniform(points) - 1, draw.uniform(points)

    def loss() -> Tensor:
        x, t = xs.detach().requires_grad_(), ts.detach().requires_grad_()
        u = model(x, t)
        u_x, u_t = torch.autograd.grad(u.sum(), (x, t), create_graph=True)
        (u_xx,) = torch.autograd.grad(u_x.sum(), x, create_graph=True)
        return (u_t + u * u_x - viscosity * u_xx).square().mean()

    return Problem(list(model.parameters()), loss, model=model)


def mnist(
    seed: int = 0,
    *,
    dtype: torch.dtype = torch.float32,
    device: Device = "cpu",
    data: str | PathLike[str] | tuple[Tensor, Tensor] | None = None,
    hidden: Sequence[int] = (20, 10, 5),
) -> Problem:
    """The paper's classifier (supplement E.3): 545 parameters, on all 60,000 digits.

    Args:
        data: A folder for `mnist_features`, or features and labels to use instead.
        hidden: The widths of the hidden layers.

    Example:
        >>> sum(param.numel() for param in mnist().params)
        545
    """
    draw = Draws(seed, dtype, device)
    features, labels = data if isinstance(data, tuple) else mnist_features(data)[0]
    features, labels = draw.place(features.T.contiguous()).T, labels.to(device)[None]
    model = tanh_network([10, *hidden, 10], draw, _FeatureMajorLinear)

    def loss() -> Tensor:
        return nn.functional.cross_entropy(model(features).T[None], labels)

    return Problem(list(model.parameters()), loss, model=model, data=(features, labels[0]))
