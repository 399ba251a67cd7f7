"""A map of decay times from a stack of noisy images: one fit for each pixel.

Under `torchrun --nproc-per-node 2`, each rank fits its share of the pixels.
"""

from __future__ import annotations

import argparse
import math
import os
from pathlib import Path

import torch
import torch.distributed as dist
from matplotlib.figure import Figure
from torch import Tensor

from torch_guarded_agd import least_squares_batch

TIMES = torch.linspace(10, 240, 24)
NOISE = 15.0


def signal(x: Tensor) -> Tensor:
    """The rows of `x` are a height and a decay time."""
    return x[:, :1] * (-TIMES / x[:, 1:]).exp()


def scene(size: int) -> tuple[Tensor, Tensor]:
    """The true unknowns of each pixel, and its signal. A few pixels are dead."""
    torch.manual_seed(0)
    u, v = torch.cartesian_prod(*2 * [torch.linspace(-1, 1, size)]).T
    times = 60 + 15 * (4 * v).sin() + 70 * ((u + 0.3).hypot(v - 0.3) < 0.35)
    times -= 35 * (((u - 0.45) / 0.2).hypot((v + 0.2) / 0.5) < 1)
    truth = torch.stack([1000 - 400 * u.hypot(v), times], 1)
    signals = signal(truth) + NOISE * torch.randn(len(truth), len(TIMES))
    signals[torch.randperm(len(truth))[:5]] = math.nan
    return truth, signals


def fit(signals: Tensor) -> Tensor:
    """Each pixel's decay time and its standard error."""
    start = torch.tensor([500.0, 50.0]).expand(len(signals), 2)
    report = least_squares_batch(lambda x, y: signal(x) - y, start, (signals,), lower=1)
    print(report, flush=True)
    assert report.stderr is not None
    return torch.stack([report.x[:, 1], report.stderr[:, 1]]).where(report.converged, math.nan)


def fit_on_ranks(signals: Tensor) -> Tensor:
    """A batch makes no collectives, so only the results need to be gathered."""
    dist.init_process_group("gloo")
    parts = [torch.empty(0)] * dist.get_world_size()
    dist.all_gather_object(parts, fit(signals.tensor_split(len(parts))[dist.get_rank()]))
    barrier = dist.barrier(async_op=True)  # Kept, or torch 2.6 can hang. See docs/scaling.md.
    barrier.wait()
    dist.destroy_process_group()
    return torch.cat(parts, 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=192, help="pixels along one side")
    parser.add_argument("--out", type=Path, default=Path("out"), help="where to save the plot")
    args = parser.parse_args()
    truth, signals = scene(args.size)
    times, errors = (fit_on_ranks if "RANK" in os.environ else fit)(signals)
    if int(os.environ.get("RANK", 0)):
        return
    within = ((times - truth[:, 1]).abs() < errors).sum() / times.isfinite().sum()
    print(f"true times within one standard error: {within:.1%}")

    figure = Figure(figsize=(11, 3.2), layout="constrained")
    maps = {
        "The fourth image": signals[:, 3],
        "Fitted decay time": times,
        "Its standard error": errors,
    }
    for axes, (title, values) in zip(figure.subplots(1, 3), maps.items(), strict=True):
        figure.colorbar(axes.imshow(values.view(args.size, args.size).numpy()))
        axes.set(title=title, xticks=[], yticks=[])
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "decay_map.png", dpi=80)
    print(f"plot saved as {args.out / 'decay_map.png'}")


if __name__ == "__main__":
    main()
