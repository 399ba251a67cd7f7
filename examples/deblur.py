"""Sharpen a blurred picture whose pixels must stay in [0, 1], beside SciPy's L-BFGS-B."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from itertools import accumulate
from pathlib import Path
from typing import Any

import scipy.optimize
import torch
from matplotlib.figure import Figure
from torch import Tensor

from torch_guarded_agd import GuardedQuasiNewton, minimize

Loss = Callable[[Tensor], Tensor]


def guarded(loss: Loss, start: Tensor, calls: int) -> Tensor:
    """The part to copy."""
    image = start.clone().requires_grad_()
    optimizer = GuardedQuasiNewton([image], lower=0, upper=1)
    print(minimize(optimizer, lambda: loss(image), max_evals=calls, progress=False))
    return image.detach()


def lbfgsb(loss: Loss, start: Tensor, calls: int) -> Tensor:
    def value_and_gradient(pixels: Any) -> tuple[float, Any]:
        image = torch.tensor(pixels, requires_grad=True)
        value = loss(image.view_as(start))
        return value.item(), torch.autograd.grad(value, image)[0].numpy()

    result = scipy.optimize.minimize(
        value_and_gradient,
        start.flatten().numpy(),
        jac=True,
        bounds=scipy.optimize.Bounds(0, 1),
        options={"maxfun": calls, "ftol": 0, "gtol": 0},
    )
    return torch.tensor(result.x).view_as(start)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--calls", type=int, default=1000)
    parser.add_argument("--out", type=Path, default=Path("out"), help="where to save the plot")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    torch.manual_seed(0)

    axis = torch.arange(64, dtype=torch.float64)
    radius = (axis[:, None] - 26).hypot(axis - 36)
    truth = ((radius // 4 % 2 == 0) & (radius < 22)).double()
    truth[52:58, 6:40] = 0.6
    blur = (-(axis[:, None] - axis).square() / 10).softmax(1)
    seen = blur @ truth @ blur.T + 0.005 * torch.randn_like(truth)
    losses: list[float] = []

    def loss(image: Tensor) -> Tensor:
        roughness = image.diff(dim=0).square().sum() + image.diff(dim=1).square().sum()
        value = (blur @ image @ blur.T - seen).square().sum() + 2e-4 * roughness
        losses.append(value.item())
        return value

    figure = Figure(figsize=(12, 2.8), layout="constrained")
    *panels, curves = figure.subplots(1, 4, width_ratios=[1, 1, 1, 1.5])
    pictures, traces = {"Blurred": seen}, {}
    for name, solver in {"GuardedQuasiNewton": guarded, "SciPy L-BFGS-B": lbfgsb}.items():
        pictures[name] = solver(loss, seen.clamp(0, 1), args.calls)
        traces[name], losses = list(accumulate(losses, min)), []
        print(f"{name}: loss {traces[name][-1]:.8f} after {len(traces[name])} calls")
    lowest = min(trace[-1] for trace in traces.values())
    for name, trace in traces.items():
        curves.semilogy([value - lowest for value in trace if value > lowest], label=name)
    curves.set(xlabel="closure calls", title="Loss above the lowest")
    curves.legend()
    for axes, (title, picture) in zip(panels, pictures.items(), strict=True):
        axes.imshow(picture.numpy(), cmap="gray", vmin=0, vmax=1)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(args.out / "deblur.png", dpi=90)
    print(f"plot saved as {args.out / 'deblur.png'}")


if __name__ == "__main__":
    main()
