"""Cameras stand around a knot. Their poses and its points are fitted together, from pixels."""

from __future__ import annotations

import argparse
import math
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torch_guarded_agd import GuardedGaussNewton, minimize

CAMERAS, VIEWS, FOCAL_LENGTH, PIXEL_NOISE = 24, 5, 600, 0.5


def rotations(vectors: Tensor) -> Tensor:
    """A matrix for each rotation vector."""
    axes = torch.eye(3, dtype=vectors.dtype)
    return torch.linalg.matrix_exp(torch.linalg.cross(axes[None], vectors[:, None]))


def knot(count: int) -> Tensor:
    t = 2 * math.pi * torch.rand(count, dtype=torch.float64)
    x, y = t.sin() + 2 * (2 * t).sin(), t.cos() - 2 * (2 * t).cos()
    return torch.stack([x, y, -(3 * t).sin()], 1) + 0.04 * torch.randn(count, 3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=5000)
    parser.add_argument("--out", type=Path, default=Path("out"), help="where to save the plot")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    torch.manual_seed(0)
    true = knot(args.points)
    cameras = torch.zeros(CAMERAS, 6, dtype=torch.float64)  # A rotation vector, and a shift.
    cameras[:, 1], cameras[:, 5] = torch.linspace(-3, 3, CAMERAS), 10
    camera = torch.rand(args.points, CAMERAS).argsort(1)[:, :VIEWS].flatten()
    point = torch.arange(args.points).repeat_interleave(VIEWS)

    def pixels(cameras: Tensor, points: Tensor) -> Tensor:
        turned = rotations(cameras[:, :3])[camera] @ points[point, :, None]
        seen = turned[..., 0] + cameras[camera, 3:]
        return FOCAL_LENGTH * seen[:, :2] / seen[:, 2:]

    measured = pixels(cameras, true) + PIXEL_NOISE * torch.randn(len(point), 2)
    start = true + 0.4 * torch.randn_like(true)
    points, cameras = start.clone(), cameras + 0.05 * torch.randn_like(cameras)

    # Nothing fixes the scene's place or size. Such a gauge freedom needs no care.
    optimizer = GuardedGaussNewton([cameras.requires_grad_(), points.requires_grad_()])
    report = minimize(optimizer, lambda: pixels(cameras, points) - measured)
    print(report)
    spare = measured.numel() - points.numel() - cameras.numel() + 7
    print(f"pixel noise: fitted {math.sqrt(report.loss / spare):.3f}, true {PIXEL_NOISE}")

    figure = Figure(figsize=(9, 4.5), layout="constrained")
    panels = figure.subplots(1, 2, sharex=True, sharey=True, subplot_kw={"aspect": "equal"})
    for axes, found, title in zip(panels, (start, points.detach()), ("start", "fit"), strict=True):
        order = found[:, 2].argsort()
        axes.scatter(*found[order, :2].T, c=found[order, 2], s=2, vmin=-1.2, vmax=1.2)
        axes.set(title=f"The {title}, coloured by depth")
    figure.savefig(args.out / "bundle_adjustment.png", dpi=90)
    print(f"plot saved as {args.out / 'bundle_adjustment.png'}")


if __name__ == "__main__":
    main()
