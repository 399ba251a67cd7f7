"""Train the paper's 545-parameter network on all 60,000 MNIST digits, as one batch.

torch's L-BFGS then gets the same start and the same number of closure calls.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from functools import partial
from itertools import accumulate
from pathlib import Path

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_guarded_agd import GuardedAGD, GuardedQuasiNewton, Report, Status, problems
from torch_guarded_agd.problems.baseline import torch_lbfgs

METHODS: dict[str, Callable[..., GuardedAGD | GuardedQuasiNewton]] = {
    "agd": GuardedAGD,
    "quasi-newton": GuardedQuasiNewton,
    "paper": partial(GuardedAGD.paper, c1=0.1),
}
NAMES = {"agd": "GuardedAGD", "quasi-newton": "GuardedQuasiNewton", "paper": "GuardedAGD.paper"}
BASELINE = "torch.optim.LBFGS"

Curve = list[tuple[int, float]]
"""Closure calls, and the loss after them."""


def train(
    problem: problems.Problem, method: str, calls: int, compile: bool = False
) -> list[Report]:
    """The part to copy."""
    optimizer = METHODS[method](problem.params, compile=compile)

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = problem.loss()  # cross_entropy(model(features), labels), on the full batch
        loss.backward()
        return loss

    history = []
    with tqdm(desc=NAMES[method], total=calls, unit="call", disable=None) as bar:
        while not optimizer.done and optimizer.report.evaluations < calls:
            optimizer.step(closure)
            history.append(optimizer.report)
            bar.set_postfix(loss=optimizer.report.loss, refresh=False)
            bar.update(min(optimizer.report.evaluations, calls) - bar.n)
    return history


def train_baseline(problem: problems.Problem, calls: int) -> list[float]:
    """The lowest loss so far, after each call."""
    losses = []

    def closure() -> Tensor:
        loss = problem.closure().detach()
        losses.append(loss.item())
        bar.update()
        return loss

    with tqdm(desc=BASELINE, total=calls, unit="call", disable=None) as bar:
        torch_lbfgs(problem.params, calls).step(closure)
    return list(accumulate(losses, min))


def plot(curves: dict[str, Curve], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, curve in curves.items():
        axes.plot(*zip(*curve, strict=True), label=name)
    lowest = min(curve[-1][1] for curve in curves.values())
    axes.set(xlabel="closure calls", ylabel="training loss", ylim=(0.9 * lowest, 2 * lowest))
    axes.set_title("MNIST, 545 parameters")
    axes.legend()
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
    parser.add_argument("--alone", action="store_true", help="leave out torch's L-BFGS")
    parser.add_argument("--compile", action="store_true", help="compile our closure first")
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

    build = partial(problems.mnist, args.seed, dtype=dtype, device=args.device, data=splits[0])
    curves: dict[str, Curve] = {}

    def summarise(name: str, problem: problems.Problem, curve: Curve, began: float) -> None:
        (calls, loss), curves[name] = curve[-1], curve
        print(f"{name}: loss {loss:.4f} after {calls} calls, in {time.monotonic() - began:.0f} s")
        assert problem.model is not None
        for split, (features, labels) in zip(("train", "test"), splits, strict=True):
            predicted = problem.model(features.to(args.device, dtype)).argmax(dim=1).cpu()
            print(f"  {split} accuracy {(predicted == labels).float().mean():.2%}")

    problem, began = build(), time.monotonic()
    history = train(problem, args.method, args.calls, args.compile)
    report = history[-1]
    summarise(NAMES[args.method], problem, [(r.evaluations, r.loss) for r in history], began)
    print(f"  witnesses of non-convexity: {report.witnesses_found}")
    if report.status is not Status.RUNNING:
        print(f"  {report.status.name}: {report.message}")
    if not args.alone:
        problem, began = build(), time.monotonic()
        losses = train_baseline(problem, report.evaluations)
        summarise(BASELINE, problem, list(enumerate(losses, start=1)), began)
    try:
        plot(curves, args.out / "mnist.png")
        print(f"plot saved as {args.out / 'mnist.png'}")
    except ImportError:
        print("no plot: matplotlib is missing (it is in the 'examples' extra)")


if __name__ == "__main__":
    main()
