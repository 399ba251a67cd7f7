"""Complex phase retrieval (Waldspurger 2.5), started on the stationary point 0.

The gradient vanishes there, so any first-order method stops at once. `second_order=True` leaves.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torch_guarded_agd import GuardedQuasiNewton, Report, lowest_curvature, minimize


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=64, help="complex unknowns")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("out"), help="where to save the plot")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    torch.manual_seed(args.seed)

    s = torch.linspace(0, 1, args.size, dtype=torch.float64)
    truth = torch.polar(0.2 + s, 14 * s)  # A spiral, so that the plot shows any error.
    maps = torch.randn(8 * args.size, args.size, dtype=truth.dtype)
    intensities = (maps @ truth).abs().square()
    x = torch.zeros_like(truth, requires_grad=True)

    def loss() -> Tensor:
        z = maps @ x  # abs() has no second derivative at 0, though its square has.
        return (z.real.square() + z.imag.square() - intensities).square().mean()

    print(f"lowest curvature at 0: {lowest_curvature([x], loss).value:.1f}")
    history: list[Report] = []
    print(minimize(GuardedQuasiNewton([x], second_order=True), loss, callback=history.append))
    recovered = x.detach() * torch.vdot(x.detach(), truth).sgn()
    print(f"relative error, up to phase: {(recovered - truth).norm() / truth.norm():.1e}")

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.semilogy([r.evaluations for r in history], [r.loss for r in history])
    turns = [r for r in history if "curvature_step" in r.events]
    left.plot([r.evaluations for r in turns], [r.loss for r in turns], "D", label="curvature step")
    left.set(xlabel="closure calls", ylabel="loss")
    right.plot(truth.real, truth.imag, "o", fillstyle="none", label="truth")
    right.plot(recovered.real, recovered.imag, ".", label="recovered, turned by one phase")
    right.set(xlabel="real part", ylabel="imaginary part", aspect="equal")
    figure.legend(loc="outside lower center", ncols=3)
    figure.savefig(args.out / "phase_retrieval.png", dpi=90)
    print(f"plot saved as {args.out / 'phase_retrieval.png'}")


if __name__ == "__main__":
    main()
