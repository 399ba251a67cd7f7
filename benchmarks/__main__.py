"""Run the benchmark, print its tables, and save them with the plots."""

from __future__ import annotations

import argparse
import os
from pathlib import Path

from . import cutest, long_run, methods, nist, overhead, plots, suite, tables, truth, wide
from .solvers import BASELINE

_PARTS = ("overhead", "wide", "long-run", "suite", "cutest", "nist", "endings", "methods")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one seed and short runs")
    parser.add_argument("--only", nargs="+", choices=_PARTS, default=_PARTS, help="parts to run")
    parser.add_argument("--workers", type=int, default=2, help="single-threaded runs at a time")
    parser.add_argument("--out", type=Path, default=Path("out/benchmarks"), help="output folder")
    parser.add_argument(
        "--nist", type=Path, default=os.environ.get("NIST_DIR"), help="folder of NIST's .dat files"
    )
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # For the workers.

    def publish(part: str, text: str) -> None:
        print(f"\n## {part}\n\n{text}\n", flush=True)
        (args.out / f"{part}.md").write_text(text + "\n", encoding="utf-8")

    seven, collection = [], []
    if "overhead" in args.only:
        publish("overhead", tables.overhead(overhead.run(args.quick)))
    if "wide" in args.only:
        publish("wide", wide.summary(wide.run(args.quick, args.workers)))
    if "long-run" in args.only:
        publish("long-run", long_run.run(args.quick, args.workers))
    if "suite" in args.only:
        seven = suite.run(args.quick, args.workers)
        publish("suite", tables.suite(seven))
        plots.convergence(seven, args.out / "convergence.png")
    if "cutest" in args.only:
        collection = cutest.run(args.quick, args.workers)
        publish("cutest", tables.cutest_summary(collection, cutest.ENTRANTS, BASELINE))
    if "nist" in args.only and args.nist:
        publish("nist", nist.run(args.nist, args.quick, args.workers))
    elif "nist" in args.only:
        print("NIST is skipped: name the folder of its files with --nist or NIST_DIR.")
    if "endings" in args.only:
        publish("endings", truth.run(args.quick, args.workers))
    if "methods" in args.only:
        publish("methods", methods.run(args.quick, args.workers))
    if seven and collection:
        plots.profiles(seven, collection, args.out / "profiles.png")
    print(f"Saved in {args.out}")


if __name__ == "__main__":
    main()
