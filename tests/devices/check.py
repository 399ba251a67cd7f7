"""Every public feature on one device, against the CPU in float64: python -m tests.devices.check.

It needs torch, and BoTorch for one row. A new feature adds a function to `features.py`.
"""

import argparse
import sys

import torch

from benchmarks.harness.supervisor import Task, supervise
from tests.devices.features import CHECKS


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda", help="cuda, cuda:N, cpu, or sim")
    parser.add_argument("--deadline", type=float, default=240, help="seconds for all rows")
    parser.add_argument(
        "--only", nargs="+", default=[""], help="rows whose names hold any of these"
    )
    args = parser.parse_args()
    if args.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error("torch finds no CUDA device here. --device cpu runs the same code.")
    chosen = [name for name in CHECKS if any(word in name for word in args.only)]
    for word in (word for word in args.only if not any(word in name for name in CHECKS)):
        parser.error(f"no row's name holds {word!r}. They are: {', '.join(CHECKS)}")
    tasks = [
        Task(name, CHECKS[name], args.deadline / (2 if "compile" in name else 6)) for name in chosen
    ]
    return int(not supervise(tasks, args.device, args.deadline))


if __name__ == "__main__":
    sys.exit(main())
