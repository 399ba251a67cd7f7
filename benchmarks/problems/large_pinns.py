"""Physics-informed networks of the sizes and forms that papers use, in float64."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import torch
from scipy.integrate import solve_ivp
from torch import Tensor, nn
from torch.nn.utils import parametrizations, parametrize

from torch_guarded_agd.problems.networks import tanh_network
from torch_guarded_agd.problems.problem import Draws

from .pinns import Pinn, as_mean, poisson_for, relative_error, slopes_of, small_burgers


class _Factorised(nn.Module):
    """The weight eˢ·V, with one s for each row (Wang, Wang, Seidman and Perdikaris, 2022)."""

    def __init__(self, draw: Draws) -> None:
        super().__init__()
        self.draw = draw

    def forward(self, s: Tensor, V: Tensor) -> Tensor:
        return s.exp() * V

    def right_inverse(self, weight: Tensor) -> tuple[Tensor, Tensor]:
        s = 0.5 + self.draw.normal(len(weight), 1) / 10
        return s, weight / s.exp()


class _Sliced(nn.Module):
    """A tanh network whose weights are slices of one vector."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.shapes = [param.shape for param in network.parameters()]
        self.flat = nn.Parameter(nn.utils.parameters_to_vector(network.parameters()).detach())

    def forward(self, x: Tensor) -> Tensor:
        pieces = self.flat.split([shape.numel() for shape in self.shapes])
        tensors = [piece.view(shape) for piece, shape in zip(pieces, self.shapes, strict=True)]
        for weight, bias in zip(tensors[:-2:2], tensors[1:-2:2], strict=True):
            x = nn.functional.linear(x, weight, bias).tanh()
        return nn.functional.linear(x, *tensors[-2:])


def _normed(network: nn.Module, draw: Draws) -> nn.Module:
    for layer in _layers(network):
        parametrizations.weight_norm(layer)
    return network


def _factorised(network: nn.Module, draw: Draws) -> nn.Module:
    for layer in _layers(network):
        parametrize.register_parametrization(layer, "weight", _Factorised(draw))
    return network


def _sliced(network: nn.Module, draw: Draws) -> nn.Module:
    return _Sliced(network)


def _layers(network: nn.Module) -> list[nn.Linear]:
    return [layer for layer in network.modules() if isinstance(layer, nn.Linear)]


def _poisson(
    seed: int,
    widths: tuple[int, ...] = (2, 48, 48, 48, 1),
    points: int = 800,
    change: Callable[[nn.Module, Draws], nn.Module] = lambda network, _: network,
) -> Pinn:
    """Whatever the `change`, the points and the first function are those of the plain network."""
    draw = Draws(seed, torch.float64, "cpu")
    model = change(tanh_network(widths, draw), Draws(seed, torch.float64, "cpu"))
    return poisson_for(model, draw, points)


def allen_cahn(seed: int, points: int = 1024, width: int = 48) -> Pinn:
    """u_t = u_xx/100 + 5(u − u³), periodic, from u = cos πx·(1 − cos πx)/2.

    The network has random Fourier features, three gated layers and factorised weights.
    """
    draw = Draws(seed, torch.float64, "cpu")
    waves = draw.normal(3, width // 2)
    shapes = [[width, width]] * 5 + [[width, 1]]
    layers = _factorised(nn.ModuleList(tanh_network(shape, draw) for shape in shapes), draw)
    first, second, *hidden, last = layers.children()
    inside = torch.stack([2 * draw.uniform(points) - 1, draw.uniform(points)], 1)

    def start(x: Tensor) -> Tensor:
        return (math.pi * x).cos() * (1 - (math.pi * x).cos()) / 2

    def model(p: Tensor) -> Tensor:
        x, t = p.T
        angles = torch.stack([(math.pi * x).cos(), (math.pi * x).sin(), t], 1) @ waves
        h = torch.cat([angles.cos(), angles.sin()], 1)
        U, V = first(h).tanh(), second(h).tanh()
        for layer in hidden:
            h = V + layer(h).tanh() * (U - V)
        return start(x) + t * last(h)[:, 0]

    def residuals() -> dict[str, Tensor]:
        p = inside.detach().requires_grad_()
        u_x, u_t = slopes_of(u := model(p), p).T
        return {"pde": as_mean(u_t - slopes_of(u_x, p)[:, 0] / 100 - 5 * (u - u**3))}

    xs, ts = torch.arange(512).double() / 256 - 1, torch.linspace(0, 1, 21).double()
    decay = (math.pi * torch.arange(257).double()).square() / 100

    def change(_: float, values: object) -> object:
        u = torch.as_tensor(values)
        return (5 * (u - u**3) - torch.fft.irfft(decay * torch.fft.rfft(u))).numpy()

    path = solve_ivp(
        change, (0, 1), start(xs).numpy(), "DOP853", ts.numpy(), rtol=1e-11, atol=1e-12
    )
    grid, truth = torch.cartesian_prod(xs[::4], ts), torch.from_numpy(path.y)[::4].flatten()
    return Pinn([*layers.parameters()], residuals, lambda: relative_error(model(grid), truth))


def operator(seed: int, functions: int = 100) -> Pinn:
    """See `validated_operator`."""
    return validated_operator(seed, functions)[0]


def validated_operator(seed: int, functions: int = 100) -> tuple[Pinn, Callable[[], Tensor]]:
    """A branch and a trunk network learn to integrate, from the equation alone and with no noise.

    The error is that on 200 functions that the run has not seen. The second result is the loss on
    50 more, for `validate`.
    """
    draw, k = Draws(seed, torch.float64, "cpu"), torch.arange(1, 9).double() * math.pi / 2
    branch, trunk = tanh_network([50, 40, 40, 40], draw), tanh_network([1, 40, 40, 40], draw)
    sensors, y = (torch.linspace(0, 1, n).double() for n in (50, 64))

    def sample(count: int, at: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Random functions at the sensors, and they and their integrals `at` other places."""
        a, b = draw.normal(2, count, 8) * (-0.01 * k**2).exp() / 2
        read, there = k.outer(sensors), k.outer(at)
        integrals = a / k @ there.sin() + b / k @ (1 - there.cos())
        return a @ read.cos() + b @ read.sin(), a @ there.cos() + b @ there.sin(), integrals

    given, slopes, _ = sample(functions, y)
    unseen, _, integrals = sample(200, places := draw.uniform(100))
    held_out = sample(50, y)[:2]

    def residuals(given: Tensor = given, slopes: Tensor = slopes) -> dict[str, Tensor]:
        B, dT = branch(given), torch.func.jvp(trunk, (y[:, None],), (torch.ones(64, 1).to(y),))[1]
        return {"pde": as_mean(B @ dT.T - slopes) / 8, "start": as_mean(B @ trunk(y[:1, None]).T)}

    def error() -> Tensor:
        return relative_error(branch(unseen) @ trunk(places[:, None]).T, integrals)

    def validate() -> Tensor:
        return torch.cat([r.flatten() for r in residuals(*held_out).values()]).square().sum()

    return Pinn([*branch.parameters(), *trunk.parameters()], residuals, error), validate


LARGE: dict[str, Callable[..., Pinn]] = {
    "large-poisson": partial(_poisson, widths=(2, 76, 76, 1), points=8000),
    "large-burgers": partial(small_burgers, points=8000, hidden=(48,) * 4, viscosity=0.01),
    "allen-cahn": allen_cahn,
    "operator-100": operator,
    "operator-1000": partial(operator, functions=1000),
}

COMPUTED: dict[str, Callable[..., Pinn]] = {
    "plain": _poisson,
    "weight_norm": partial(_poisson, change=_normed),
    "factorised": partial(_poisson, change=_factorised),
    "slices": partial(_poisson, change=_sliced),
}
"""One network, with its weights held in four ways."""
