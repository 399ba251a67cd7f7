"""Train the paper's 545-parameter network on all 60,000 MNIST digits, as one batch."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_guarded_agd import GuardedAGD, GuardedQuasiNewton, Report, problems

METHODS: dict[str, Callable[..., GuardedAGD | GuardedQuasiNewton]] = {
    "agd": GuardedAGD,
    "quasi-newton": GuardedQuasiNewton,
    "paper": partial(GuardedAGD.paper, c1=0.1),
}


def train(problem: problems.Problem, method: str, calls: int) -> list[Report]:
    """The part to copy."""
    optimizer = METHODS[method](problem.params)

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = problem.loss()  # cross_entropy(model(features), labels), on the full batch
        loss.backward()
        return loss

    history = []
    with tqdm(total=calls, unit="call") as bar:
        while not optimizer.done and bar.n < calls:
            optimizer.step(closure)
            history.append(optimizer.report)
            bar.set_postfix(loss=optimizer.report.loss, refresh=False)
            bar.update(min(optimizer.report.evaluations, calls) - bar.n)
    return history


def plot(history: list[Report], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.5), layout="constrained")
    calls = [report.evaluations for report in history]
    for axes, field in zip(figure.subplots(1, 2), ("loss", "grad_norm"), strict=True):
        axes.semilogy(calls, [getattr(report, field) for report in history])
        axes.set(xlabel="closure calls", title=field.replace("grad_", "gradient "))
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", choices=METHODS, default="agd")
    parser.add_argument("--calls", type=int, default=2000, help="stop once a step passes this many")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float32")
    parser.add_argument("--device", default="cpu", help="cpu, cuda, ... (not yet run on a GPU)")
    parser.add_argument("--data", help="a folder of MNIST files; by default, the shipped features")
    parser.add_argument("--out", type=Path, default=Path("out"), help="where to save the plot")
    args = parser.parse_args()
    if args.calls < 1:
        parser.error(f"--calls {args.calls}: it must be at least 1")
    dtype = getattr(torch, args.dtype)
    try:
        torch.zeros(1, dtype=dtype, device=args.device)
    except Exception as error:  # Which type depends on the device and on how torch was built.
        parser.error(f"--device {args.device} is not available here: {error}")
    try:
        args.out.mkdir(parents=True, exist_ok=True)
        splits = problems.mnist_features(args.data)
    except (ImportError, OSError, ValueError) as error:
        parser.error(str(error))

    problem = problems.mnist(args.seed, dtype=dtype, device=args.device, data=splits[0])
    history = train(problem, args.method, args.calls)

    report = history[-1]
    print(report)
    if not report.witnesses_found:
        print("  witnesses of non-convexity: 0")
    assert problem.model is not None
    for name, (features, labels) in zip(("train", "test"), splits, strict=True):
        predicted = problem.model(features.to(args.device, dtype)).argmax(dim=1).cpu()
        print(f"{name} accuracy {(predicted == labels).float().mean():.2%}")
    try:
        plot(history, args.out / "mnist.png")
        print(f"plot saved as {args.out / 'mnist.png'}")
    except ImportError:
        print("no plot: matplotlib is missing (it is in the 'examples' extra)")


if __name__ == "__main__":
    main()
