"""Learn a denoiser's three weights through its own solve, and try them on another picture."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torch_guarded_agd import GuardedQuasiNewton, differentiable, minimize


def picture(size: int, seed: int) -> tuple[Tensor, Tensor]:
    """Some discs on a slope, without noise and with it."""
    random, axis = torch.Generator().manual_seed(seed), torch.linspace(0, 1, size).double()
    clean = (axis[:, None] + axis) / 4
    for x, y, radius, height in torch.rand(5, 4, generator=random):
        clean = clean + (height - 0.3) * (
            torch.hypot(axis[:, None] - x, axis - y) < 0.1 + radius / 5
        )
    return clean, clean + 0.1 * torch.randn(size, size, generator=random)


def denoised(noisy: Tensor, weights: Tensor) -> Tensor:
    """The picture that is near the data, and has few edges and few bends."""
    x, (edges, bends, softness) = noisy.clone().requires_grad_(), weights

    def closure() -> Tensor:
        def cost(order: int) -> Tensor:
            steps = torch.cat([x.diff(order, axis).flatten() for axis in (0, 1)])
            return (steps.square() + (0.01 + softness) ** 2).sqrt().sum()

        return (x - noisy).square().sum() + edges * cost(1) + bends * cost(2)

    minimize(GuardedQuasiNewton([x]), closure, progress=False)
    return differentiable([x], closure)[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=48)
    parser.add_argument("--calls", type=int, default=20, help="of the outer problem")
    parser.add_argument("--out", type=Path, default=Path("out"), help="where to save the plot")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    (clean, noisy), (unseen, test) = picture(args.size, 0), picture(args.size, 1)
    weights = clean.new_full((3,), 0.02).requires_grad_()
    before = denoised(test, weights.detach())

    optimizer = GuardedQuasiNewton([weights], lower=0, tol=1e-5)
    print(
        minimize(
            optimizer,
            lambda: (denoised(noisy, weights) - clean).square().mean(),
            max_evals=args.calls,
        )
    )
    print(
        "weights of the edges and the bends, and the softness:", weights.detach().numpy().round(4)
    )

    after = denoised(test, weights.detach())
    shown = {"truth": unseen, "data": test, "first weights": before, "learned weights": after}
    figure = Figure(figsize=(10, 2.9), layout="constrained")
    for axes, (name, own) in zip(figure.subplots(1, 4), shown.items(), strict=True):
        error = (own - unseen).square().mean().sqrt().item()
        axes.imshow(own.numpy(), cmap="gray", vmin=unseen.min().item(), vmax=unseen.max().item())
        axes.set(title=f"{name}: error {error:.3f}" if error else name, xticks=[], yticks=[])
        if error:
            print(f"error on the other picture, {name}: {error:.4f}")
    figure.savefig(args.out / "learned_denoiser.png", dpi=90)
    print(f"plot saved as {args.out / 'learned_denoiser.png'}")


if __name__ == "__main__":
    main()
