"""Two overlapping peaks on a sloping background, fitted to counts, with error bars."""

from __future__ import annotations

import argparse
from collections.abc import Mapping, Sequence
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torch_guarded_agd import GuardedGaussNewton, covariance, minimize

ENERGY = torch.linspace(640, 700, 90, dtype=torch.float64)
TRUTH = {"height": [900, 380], "centre": [662, 673], "width": [4, 5], "background": [150, 60]}
GUESS = {"height": [500, 500], "centre": [658, 678], "width": [6, 6], "background": [100, 100]}


def as_tensors(values: Mapping[str, Sequence[float]]) -> dict[str, Tensor]:
    return {name: ENERGY.new_tensor(pair).requires_grad_() for name, pair in values.items()}


def spectrum(height: Tensor, centre: Tensor, width: Tensor, background: Tensor) -> Tensor:
    peaks = height * (-(((ENERGY[:, None] - centre) / width) ** 2) / 2).exp()
    return peaks.sum(1) + torch.lerp(background[0], background[1], (ENERGY - 640) / 60)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("out"), help="where to save the plot")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    torch.manual_seed(args.seed)
    truth, params = as_tensors(TRUTH), as_tensors(GUESS)
    counts = torch.poisson(spectrum(**truth).detach())

    def residuals() -> Tensor:
        return (spectrum(**params) - counts) / counts.sqrt()

    print(minimize(GuardedGaussNewton(params.items(), lower=0), residuals))
    errors = covariance(params, residuals, absolute_sigma=True, lower=0)
    print(errors)

    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    left.errorbar(
        ENERGY, counts, counts.sqrt(), fmt="k.", markersize=3, linewidth=0.7, label="counts"
    )
    left.plot(ENERGY, spectrum(**params).detach(), label="fit")
    left.set(title="The spectrum", xlabel="energy", ylabel="counts")
    left.legend()
    true = torch.cat([*truth.values()]).detach()
    off, bars = errors.values / true - 1, torch.cat(errors.stderr) / true
    right.errorbar(100 * off, errors.names, xerr=100 * bars, fmt="o")
    right.axvline(0, color="k", linewidth=0.7)
    right.set(title="The fit, with one standard error", xlabel="% from the true value")
    right.invert_yaxis()
    figure.savefig(args.out / "spectrum.png", dpi=90)
    print(f"plot saved as {args.out / 'spectrum.png'}")


if __name__ == "__main__":
    main()
