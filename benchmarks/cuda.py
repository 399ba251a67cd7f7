"""What a call costs on a device: python -m benchmarks.cuda [--device cpu] [--quick].

This has run only with --device cpu. The code for CUDA is the same, and has never met a GPU.
"""

from __future__ import annotations

import argparse
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

if not __package__:  # Started as a script: `python benchmarks/cuda.py`.
    sys.path[0] = str(Path(__file__).resolve().parents[1])

from benchmarks import batch_problems, device_costs, pinns
from benchmarks.meter import Meter, in_fresh_processes, peak_bytes
from benchmarks.solvers import AGD, BASELINE, QUASI_NEWTON, SOLVERS, ours
from benchmarks.tables import table
from torch_guarded_agd import GuardedAGD, GuardedGaussNewton, Report, minimize, problems

ENTRANTS: dict[str, Callable[[Meter], None]] = {
    **{name: SOLVERS[name] for name in (QUASI_NEWTON, AGD, BASELINE)},
    "Alg. 3, regenerating": partial(ours, GuardedAGD.paper, c1=0.1, memory="regenerate"),
    "Alg. 3, storing": partial(ours, GuardedAGD.paper, c1=0.1, memory="store"),
}
PAPER, WIDE, WIDER = (20, 10, 5), (64, 64), (220, 220)
SIZES = [(PAPER, 6000), (PAPER, 60_000), (WIDE, 6000), (WIDER, 6000)]
"""Hidden widths and rows: tenfold steps in the rows, and twice in the parameters."""

_WARM_UP, _COUNTED = 10, 30
_READS = {"item", "tolist", "cpu", "numpy", "equal", "__bool__", "__float__", "__int__"}


class HostReads(TorchFunctionMode):
    """Counts the solver's operations that would make the host wait for a GPU.

    Those are explicit reads, and tensors passed where a number is wanted. Tensors on the host
    take no part; when the device is the CPU, the float64 ones are taken to be the host's.
    """

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device, self.count, self.paused = device, 0, False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        source = args[0] if func.__name__ in _READS else kwargs.get("alpha")
        if isinstance(source, Tensor) and not self.paused:
            self.count += source.device.type == self.device.type and source.dtype != torch.float64
        return func(*args, **kwargs)


def reads_per_call(solver: str, problem: problems.Problem, after: int) -> float:
    """Over the last calls of a run of its own, since counting slows every operation."""
    reads = HostReads(problem.params[0].device)

    class Pausing(Meter):
        def __call__(self) -> Tensor:
            reads.paused = True
            loss = super().__call__()
            reads.paused = self.calls < after
            return loss

    with reads:
        reads.paused = True
        meter = Pausing(problem, after + _COUNTED).run(ENTRANTS[solver])
    return reads.count / max(meter.calls - after, 1)


def measure(
    solver: str, hidden: tuple[int, ...], rows: int, device: str, calls: int, target: float
) -> list[object]:
    """One row of the table. `Meter` synchronises the device before each reading of the clock."""
    features, labels = problems.mnist_features()[0]
    build = partial(problems.mnist, device=device, data=(features[:rows], labels[:rows]))
    Meter(build(data=(features[:100], labels[:100])), _WARM_UP).run(ENTRANTS[solver])
    on_gpu = torch.device(device).type == "cuda"
    before = peak_bytes()
    if on_gpu:
        Meter(build(hidden=hidden), _WARM_UP).run(ENTRANTS[solver])  # Kernels of this shape.
        torch.cuda.reset_peak_memory_stats(device)
    problem = build(hidden=hidden)
    meter = Meter(problem, calls).run(ENTRANTS[solver])
    peak = torch.cuda.max_memory_allocated(device) if on_gpu else peak_bytes() - before

    seconds = [a + b for a, b in zip(meter.own_seconds, meter.closure_seconds, strict=True)]
    hit = next((i + 1 for i, loss in enumerate(meter.losses) if loss <= target), None)
    small = build(hidden=hidden, data=(features[:500], labels[:500]))
    return [
        sum(param.numel() for param in problem.params),
        rows,
        solver,
        f"{1e3 * statistics.mean(seconds[calls // 2 :]):.2f}",
        f"{sum(meter.own_seconds) / meter.seconds:.0%}",
        "miss" if hit is None else f"{sum(seconds[:hit]):.2f}",
        f"{reads_per_call(solver, small, after=calls // 2):.1f}",
        f"{peak / 1e6:.0f}",
    ]


def measure_residuals(points: int, device: str, steps: int) -> list[object]:
    """A row for `GuardedGaussNewton` on a PINN, in float64."""
    pinn, before, on_gpu = pinns.poisson(0, points, device), peak_bytes(), device != "cpu"
    seconds: dict[bool, list[float]] = {False: [], True: []}
    last = time.perf_counter()

    def clock(report: Report) -> bool:
        nonlocal last
        if on_gpu:
            torch.cuda.synchronize(device)
        seconds["gauss_newton" in report.events].append(time.perf_counter() - last)
        last = time.perf_counter()
        return report.jacobians >= steps

    report = minimize(
        GuardedGaussNewton(pinn.params), pinn.residuals, callback=clock, progress=False
    )
    peak = torch.cuda.max_memory_allocated(device) if on_gpu else peak_bytes() - before
    medians = (f"{1e3 * statistics.median(own):.1f}" for own in seconds.values())
    return [points, report.jacobian_way, *medians, f"{report.loss:.2g}", f"{peak / 1e6:.0f}"]


def measure_batch(name: str, rows: int, device: str) -> list[object]:
    """A row for `least_squares_batch` or `minimize_batch`."""
    batch_problems.BATCHES[name](10).solve(device)
    batch, before, began = batch_problems.BATCHES[name](rows), peak_bytes(), time.perf_counter()
    converged = batch.solve(device).converged.sum().item()
    rate = rows / (time.perf_counter() - began)
    peak = torch.cuda.max_memory_allocated(device) if device != "cpu" else peak_bytes() - before
    return [name, rows, f"{converged / rows:.1%}", f"{rate:,.0f}", f"{peak / 1e6:.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--quick", action="store_true", help="one small size, and few calls")
    parser.add_argument("--calls", type=int, help="for each run: 300, or 20 with --quick")
    parser.add_argument("--target", type=float, default=0.45, help="the training loss to time")
    parser.add_argument(
        "--costs", action="store_true", help="waits and launches on the simulated device instead"
    )
    args = parser.parse_args()
    if args.costs:
        return print(device_costs.run(args.quick, 1))
    if args.device.split(":")[0] not in ("cpu", "cuda"):
        parser.error(f"--device {args.device}: it must be cpu, cuda or cuda:N")
    if args.device != "cpu" and not torch.cuda.is_available():
        parser.error("torch finds no CUDA device here. --device cpu runs the same code.")

    calls = args.calls or (20 if args.quick else 300)
    sizes = [(PAPER, 600)] if args.quick else SIZES
    tasks = [(s, *size, args.device, calls, args.target) for size in sizes for s in ENTRANTS]
    header = ["Parameters", "Rows", "Solver", "ms a call", "Own share", f"s to loss {args.target}"]
    rows = in_fresh_processes(measure, tasks, 1, args.device)
    print(table([*header, "Host reads a call", "Peak MB"], rows))

    pinn_sizes = [(50, 2)] if args.quick else [(800, 10), (3000, 10)]
    fits = [(points, args.device, steps) for points, steps in pinn_sizes]
    header = ["PINN points", "Jacobian by", "ms a quasi-Newton step", "ms a Gauss-Newton step"]
    rows = in_fresh_processes(measure_residuals, fits, 1, args.device)
    print("\n" + table([*header, "Loss", "Peak MB"], rows))

    counts = [100] if args.quick else [10_000, 100_000]
    batches = [(name, count, args.device) for name in ("decays", "starts") for count in counts]
    rows = in_fresh_processes(measure_batch, batches, 1, args.device)
    print("\n" + table(["Batch", "Rows", "Converged", "Rows a second", "Peak MB"], rows))
    return None


if __name__ == "__main__":
    main()
