"""Three networks of a realistic width. All use tanh, Glorot-uniform weights and zero biases."""

from __future__ import annotations

import os
from functools import cache
from pathlib import Path

import torch
from torch import Tensor, nn

from torch_guarded_agd.problems import Problem, burgers
from torch_guarded_agd.problems.digits import read_digits
from torch_guarded_agd.problems.networks import tanh_network
from torch_guarded_agd.problems.problem import Draws

MNIST_DIR = "MNIST_DIR"
"""The variable that names the folder of the MNIST files. They are downloaded if it has none."""

_DIGITS, _GRID = 2000, 48


def wide_burgers(seed: int) -> Problem:
    """A 2-64-64-64-64-1 PINN on 1,000 points, with a sharper shock than `burgers`; float64."""
    return burgers(seed, hidden=(64, 64, 64, 64), points=1000, viscosity=0.02)


def pixel_autoencoder(seed: int) -> Problem:
    """196-100-16-100-196 on 2,000 MNIST digits, pooled to 14 × 14; float32."""
    return _fit([196, 100, 16, 100, 196], seed, _digits(), _digits())


def image_fit(seed: int) -> Problem:
    """2-96-96-96-3 from a 48 × 48 grid on [−4, 4]² to a photograph's colours; float32."""
    from sklearn.datasets import load_sample_image

    photograph = torch.tensor(load_sample_image("china.jpg"))
    rows, columns = (torch.linspace(0, side - 1, _GRID).long() for side in photograph.shape[:2])
    colours = photograph[rows][:, columns].flatten(0, 1) / 255
    axis = torch.linspace(-4, 4, _GRID)
    return _fit([2, 96, 96, 96, 3], seed, torch.cartesian_prod(axis, axis), colours)


def _fit(widths: list[int], seed: int, inputs: Tensor, targets: Tensor) -> Problem:
    model = tanh_network(widths, Draws(seed, torch.float32, "cpu"))
    return Problem(
        list(model.parameters()),
        lambda: nn.functional.mse_loss(model(inputs), targets),
        model=model,
    )


@cache
def _digits() -> Tensor:
    (pixels, _), _ = read_digits(Path(os.environ.get(MNIST_DIR, "out/mnist")).expanduser())
    return nn.functional.avg_pool2d(pixels[:_DIGITS] / 255, 2).flatten(1)
