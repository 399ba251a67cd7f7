"""A network on a few noisy points: trained to the end, and with validation and weight decay."""

from __future__ import annotations

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn.functional import mse_loss

from torch_guarded_agd import GuardedQuasiNewton, minimize

Data = tuple[Tensor, Tensor]


def truth(x: Tensor) -> Tensor:
    return (3 * x).sin() * (-x / 2).exp()


def sample(count: int) -> Data:
    x = 4 * torch.rand(count, 1) - 2
    return x, truth(x) + 0.25 * torch.randn_like(x)


def fit(train: Data, held_out: Data | None, calls: int) -> tuple[nn.Module, list[Tensor]]:
    """The model, and its true error after each iteration."""
    model = nn.Sequential(
        nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1)
    )
    x, errors = torch.linspace(-2, 2, 400)[:, None], []
    optimizer = GuardedQuasiNewton(model.parameters(), weight_decay="auto" if held_out else 0)
    report = minimize(
        optimizer,
        lambda: mse_loss(model(train[0]), train[1]),
        validate=(lambda: mse_loss(model(held_out[0]), held_out[1])) if held_out else None,
        max_evals=calls,
        callback=lambda _: errors.append(mse_loss(model(x), truth(x)).detach().sqrt()),
    )
    print(f"{report}\n  true error {mse_loss(model(x), truth(x)).sqrt():.3f}")
    return model, errors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--calls", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("out"), help="where to save the plot")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    torch.manual_seed(args.seed)
    train, held_out, x = sample(80), sample(40), torch.linspace(-2, 2, 400)[:, None]

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(*train, "k.", markersize=4, label="training data")
    left.plot(x, truth(x), "k--", linewidth=1, label="truth")
    for name, data in {"no validation": None, 'validate, weight_decay="auto"': held_out}.items():
        print(name)
        model, errors = fit(train, data, args.calls)
        left.plot(x, model(x).detach())
        right.semilogy(errors, label=name)
    left.set(title="The two fits", xlabel="x", ylim=(-3, 3.5))
    right.set(title="Their true errors", xlabel="iterations", ylabel="root mean square")
    left.legend()
    right.legend()
    figure.savefig(args.out / "noisy_fit.png", dpi=90)
    print(f"plot saved as {args.out / 'noisy_fit.png'}")


if __name__ == "__main__":
    main()
