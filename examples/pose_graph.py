"""A robot drives through a town. Its odometry drifts, and some of its loop closures are wrong."""

from __future__ import annotations

import argparse
import math
from pathlib import Path

import torch
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse
from torch import Tensor

from torch_guarded_agd import GuardedGaussNewton, covariance, minimize

NOISE = torch.tensor([0.02, 0.02, 0.004], dtype=torch.float64)


def between(a: Tensor, b: Tensor) -> Tensor:
    """The poses b as seen from the poses a. A pose is x, y and a heading."""
    (x, y, turn), c, s = (b - a).T, a[:, 2].cos(), a[:, 2].sin()
    return torch.stack([c * x + s * y, c * y - s * x, turn], 1)


def chained(moves: Tensor) -> Tensor:
    """The poses that these moves lead to, from the origin."""
    moves = torch.cat([torch.zeros_like(moves[:1]), moves])
    heading = moves[:, 2].cumsum(0)
    steps = torch.complex(moves[:, 0], moves[:, 1]) * torch.exp(1j * (heading - moves[:, 2]))
    return torch.cat([torch.view_as_real(steps.cumsum(0)), heading[:, None]], 1)


def drive(count: int) -> Tensor:
    """At each crossing the robot takes a random street that keeps it in town."""
    moves, place, heading = torch.zeros(count - 1, 3, dtype=torch.float64), 0j, 1 + 0j
    moves[:, 0] = 1
    for end in range(9, count - 1, 10):
        place += 10 * heading
        turns = [turn for turn in (-1, 0, 1) if abs(place + 10 * heading * 1j**turn) < 45]
        turn = turns[int(torch.randint(len(turns), ()))]
        moves[end, 2], heading = turn * math.pi / 2, heading * 1j**turn
    return chained(moves)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--poses", type=int, default=3000)
    parser.add_argument("--out", type=Path, default=Path("out"), help="where to save the plot")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    torch.manual_seed(0)
    true = drive(args.poses)
    odometry = between(true[:-1], true[1:]) + NOISE * torch.randn(args.poses - 1, 3)
    is_back = (torch.cdist(true[::5, :2], true[::5, :2]) < 0.5).triu(1)
    i, j = 5 * (is_back & (is_back.cumsum(1) == 1)).nonzero().T
    closures = between(true[i], true[j]) + NOISE * torch.randn(len(i), 3)
    closures[::20, :2] += 5 * torch.randn_like(closures[::20, :2])
    poses = chained(odometry).requires_grad_()
    start = poses.detach().clone()

    def residuals() -> dict[str, Tensor]:
        return {
            "odometry": (between(poses[:-1], poses[1:]) - odometry) / NOISE,
            "loops": (between(poses[i], poses[j]) - closures) / NOISE,
            "anchor": 1000 * poses[0],
        }

    # Cauchy's loss ignores any large residual, so it needs the start that a convex loss gives.
    for loss in ("soft_l1", "cauchy"):
        optimizer = GuardedGaussNewton([poses], robust={"loops": loss}, robust_scale=3)
        print(minimize(optimizer, residuals))
    shown = poses[:: args.poses // 8, :2]
    errors = covariance(poses, residuals, of=shown, robust={"loops": "cauchy"}, robust_scale=3)
    for name, found in (("odometry", start), ("fit", poses.detach())):
        print(
            f"{name}: mean distance from the truth {(found - true)[:, :2].norm(dim=1).mean():.3f}"
        )

    figure = Figure(figsize=(9, 4.5), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True, sharey=True, subplot_kw={"aspect": "equal"})
    left.plot(*start[:, :2].T, linewidth=0.7)
    left.set(title="By odometry alone")
    right.plot(*poses.detach()[:, :2].T, linewidth=0.7)
    right.set(title="The fit, with 10 standard errors of some poses")
    for k, (x, y) in enumerate(shown.tolist()):
        squares, axes = torch.linalg.eigh(errors.matrix[2 * k : 2 * k + 2, 2 * k : 2 * k + 2])
        (width, height), angle = (20 * squares.sqrt()).tolist(), axes[1, 0].atan2(axes[0, 0])
        right.add_patch(Ellipse((x, y), width, height, angle=math.degrees(angle), color="C3"))
    figure.savefig(args.out / "pose_graph.png", dpi=90)
    print(f"plot saved as {args.out / 'pose_graph.png'}")


if __name__ == "__main__":
    main()
