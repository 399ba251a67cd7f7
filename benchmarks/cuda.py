"""The time to the answer on a device, beside torch's L-BFGS: python -m benchmarks.cuda.

Each row checks its answer. This has run only on a CPU and a simulated device, and never on a GPU.
"""

from __future__ import annotations

import argparse
import sys
from functools import partial
from pathlib import Path

import torch

if not __package__:  # Started as a script: `python benchmarks/cuda.py`.
    sys.path[0] = str(Path(__file__).resolve().parents[1])

from benchmarks.harness.supervisor import Task, supervise
from benchmarks.measures import races

_SECONDS = 10.0
"""The most for one solver in one race. Twelve such runs and one batch fit into four minutes."""


def tasks(quick: bool, calls: int | None, target: float) -> list[Task]:
    """The shortest come first. A `quick` run is limited by calls, so that a slow machine passes."""
    limits = races.Limits(calls or (300 if quick else 100_000), 600.0 if quick else _SECONDS)
    small, wide = [(12, 200, 0.3)] * 2 if quick else [(48, 3000, 1e-4), (256, 8000, 1e-3)]
    sketched = (24, 600, 0.3) if quick else (128, 50_000, 1e-4)
    rows = {
        "MNIST": partial(races.mnist, limits, 600 if quick else 60_000, target),
        "Memory of a round": partial(races.memory, 2000 if quick else 10**7),
        "Gauss-Newton": partial(races.gauss_newton, limits, *small),
        "Gauss-Newton by sketches": partial(races.gauss_newton, limits, *sketched),
        "Bundle adjustment": partial(races.bundle, limits, 3000 if quick else 500_000),
        "Rows": partial(races.rows, limits, 50 if quick else 10**6),
        "A wide PINN": partial(races.wide_pinn, limits, *wide),
    }
    compiled = partial(races.compiled_pinn, limits, *small[:2])
    plain = [Task(name, run, 5 * limits.seconds) for name, run in rows.items()]
    return [*plain, Task("A compiled PINN", compiled, 12 * limits.seconds)]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda", help="cuda, cuda:N, cpu, or sim")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to try the code")
    parser.add_argument("--calls", type=int, help="the most for each run")
    parser.add_argument("--target", type=float, default=0.25, help="the loss to time on MNIST")
    parser.add_argument("--deadline", type=float, default=240, help="seconds for all rows")
    parser.add_argument(
        "--costs", action="store_true", help="waits and launches on the simulated device instead"
    )
    args = parser.parse_args()
    if args.costs:
        from benchmarks.measures import device_costs

        print(device_costs.run(args.quick, 1))
        return 0
    if args.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error("torch finds no CUDA device here. --device cpu --quick runs the same code.")
    return int(
        not supervise(tasks(args.quick, args.calls, args.target), args.device, args.deadline)
    )


if __name__ == "__main__":
    sys.exit(main())
