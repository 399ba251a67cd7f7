"""A car's cheapest way round an obstacle, by collocation, from a start that goes through it."""

import argparse
import math
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from torch_guarded_agd import Constrained, GuardedQuasiNewton, minimize

CENTRE, RADIUS, GOAL, SECONDS = (2.0, 0.1), 0.8, (4.0, 0.5, 0.0), 5.0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--intervals", type=int, default=50)
    parser.add_argument("--out", type=Path, default=Path("out"), help="where to save the plot")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    times = torch.linspace(0, SECONDS, args.intervals + 1, dtype=torch.float64)
    dt, goal = SECONDS / args.intervals, times.new_tensor(GOAL)
    states = (times[:, None] / SECONDS * goal).requires_grad_()  # x, y and the heading.
    controls = times.new_tensor([1.0, 0.0]).repeat(len(times), 1).requires_grad_()
    start = states.detach().clone()

    def closure() -> Constrained:
        heading, (speed, turn) = states[:, 2], controls.unbind(1)
        rates = torch.stack([speed * heading.cos(), speed * heading.sin(), turn], 1)
        return Constrained(
            torch.trapezoid(controls.square().sum(1), dx=dt),
            zero={
                "motion": states.diff(dim=0) - dt * (rates[1:] + rates[:-1]) / 2,
                "start": states[0],
                "goal": states[-1] - goal,
            },
            nonnegative={
                "clearance": (states[:, :2] - goal.new_tensor(CENTRE)).norm(dim=1) - RADIUS
            },
        )

    limits = times.new_tensor([math.inf, 0.8])
    groups: list[dict[str, Any]] = [
        {"params": [states]},
        {"params": [controls], "lower": -limits, "upper": limits},
    ]
    print(report := minimize(GuardedQuasiNewton(groups), closure))
    price = report.multipliers["clearance"]
    print(f"each further unit of radius would cost {price.sum():.3f}")

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    path = states.detach()[:, :2]
    left.add_patch(Circle(CENTRE, RADIUS, color="0.85"))
    left.plot(*start[:, :2].T, "--", color="0.5", label="start")
    left.plot(*path.T, ".-", label="answer")
    left.plot(*path[price > 0].T, "o", color="C3", label="active clearance")
    left.set(aspect="equal", xlabel="x", ylabel="y", title="The path")
    left.legend(loc="lower left")
    right.plot(times, controls.detach(), label=["speed", "turning"])
    right.set(xlabel="time", title="The controls; turning is within ±0.8")
    right.legend(loc="lower left")
    figure.savefig(args.out / "obstacle.png", dpi=90)
    print(f"plot saved as {args.out / 'obstacle.png'}")


if __name__ == "__main__":
    main()
