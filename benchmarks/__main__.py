"""Run the benchmark, print its tables, and save them with the plots.

A run that is interrupted resumes, for as long as the code is the same.
"""

from __future__ import annotations

import argparse
import os
from collections.abc import Callable
from pathlib import Path

from .harness import meter, pages
from .harness.solvers import BASELINE
from .measures import (
    ablation,
    answers,
    batches,
    bayesian_loop,
    bounds,
    compiling,
    constrained,
    curve_fits,
    cutest,
    device_costs,
    drop_in,
    easy_fits,
    geometry_cost,
    hock_schittkowski,
    implicit,
    large,
    long_run,
    methods,
    more,
    nist,
    overhead,
    plots,
    ratios,
    residuals,
    sparse,
    suite,
    summaries,
    truth,
    untuned,
    wide,
)

_TABLES: dict[str, Callable[[bool, int], str]] = {
    "untuned": untuned.run,
    "geometry": geometry_cost.run,
    "jacobian": residuals.costs,
    "computed-weights": large.computed,
    "more-points": large.more_points,
    "scarce": large.scarce,
    "sparse-growth": sparse.growth,
    "more": more.run,
    "batches": batches.run,
    "likelihood": batches.likelihood,
    "batch-growth": batches.growth,
    "botorch": bayesian_loop.run,
    "hock-schittkowski": hock_schittkowski.run,
    "designs": constrained.designs,
    "constrained-rows": constrained.rows,
    "constrained-network": constrained.network,
    "compiling": compiling.run,
    "jax": compiling.beside_jax,
    "small-fit": compiling.small_fit,
    "overhead": overhead.run,
    "long-run": long_run.run,
    "endings": truth.run,
    "easy-fits": easy_fits.run,
    "bounds": bounds.run,
    "drop-in": drop_in.run,
    "ablation": ablation.variants,
    "acceleration": ablation.acceleration,
    "device": device_costs.run,
    "methods": methods.run,
}
"""The parts that make one table each, and nothing else."""

_PARTS = (
    "answers",
    "residuals",
    "large",
    "wide",
    "suite",
    "cutest",
    "nist",
    "curve-fits",
    "nist-rows",
    "sparse",
    "implicit",
    *_TABLES,
)
_IN_MANUAL = [part for part in _PARTS if part != "long-run"]


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one seed and short runs")
    parser.add_argument(
        "--only", nargs="+", choices=_PARTS, default=_IN_MANUAL, help="parts to run"
    )
    parser.add_argument("--workers", type=int, default=2, help="single-threaded runs at a time")
    parser.add_argument("--out", type=Path, default=Path("out/benchmarks"), help="output folder")
    parser.add_argument("--docs", type=Path, help="also write the results into this manual")
    parser.add_argument(
        "--nist", type=Path, default=os.environ.get("NIST_DIR"), help="folder of NIST's .dat files"
    )
    parser.add_argument(
        "--sparse",
        type=Path,
        default=os.environ.get("SPARSE_DIR"),
        help="folder of sparse problems",
    )
    return parser.parse_args()


def main() -> None:
    args = _arguments()
    quick, workers, out = args.quick, args.workers, args.out
    meter.keep_results(out / "runs")
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # For the workers.

    def publish(part: str, text: str) -> None:
        print(f"\n## {part}\n\n{text}\n", flush=True)
        (out / f"{part}.md").write_text(text + "\n", encoding="utf-8")
        if args.docs:
            pages.fill(args.docs, part, text)
            pages.copy_plots(out, args.docs)

    if "answers" in args.only:
        errors = answers.run(quick, workers)
        answers.plot(errors, out / "answers.png")
        publish("answers", answers.summary(errors))
    for part, race in (("residuals", residuals.run), ("large", large.run)):
        if part in args.only:
            residuals.plot(traces := race(quick, workers), out / f"{part}.png")
            publish(part, residuals.summary(traces))
    networks, seven, collection = [], [], []
    if "wide" in args.only:
        networks = wide.run(quick, workers)
        plots.wide(networks, out / "wide.png")
        publish("wide", wide.summary(networks))
    if "suite" in args.only:
        seven = suite.run(quick, workers)
        plots.convergence(seven, out / "convergence.png")
        publish("suite", summaries.suite(seven))
        publish("ratios", ratios.headline(seven))
    if "cutest" in args.only:
        collection = cutest.run(quick, workers)
        if seven:
            plots.profiles(seven, collection, out / "profiles.png")
        publish("cutest", summaries.cutest_summary(collection, cutest.ENTRANTS, BASELINE))
    if networks and seven and collection:
        parts = {"Wide networks": networks, "Seven problems": seven, "CUTEst": collection}
        publish("audits", ratios.audit_shares(parts))
    for part, fits in (
        ("nist", nist.run),
        ("curve-fits", curve_fits.run),
        ("nist-rows", curve_fits.as_rows),
    ):
        if part in args.only and args.nist:
            publish(part, fits(nist.files(args.nist, quick), workers))
        elif part in args.only:
            print(f"{part} is skipped: name the folder of NIST's files with --nist or NIST_DIR.")
    if "sparse" in args.only and args.sparse:
        publish("sparse", sparse.run(args.sparse, quick, workers))
    elif "sparse" in args.only:
        print("sparse is skipped: name the folder of its files with --sparse or SPARSE_DIR.")
    if "implicit" in args.only:
        publish("implicit", implicit.run(args.sparse, quick, workers))
    for part in (part for part in _TABLES if part in args.only):
        publish(part, _TABLES[part](quick, workers))
    print(f"Saved in {out}")


if __name__ == "__main__":
    main()
