"""Repeat the paper's experiments, print the verdicts, and save the runs for the notebook."""

import argparse
import time

from benchmarks import results
from benchmarks.paper import experiment
from benchmarks.paper.claims import CLAIMS


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    add = parser.add_argument
    add("--sizes", type=int, nargs="+", default=experiment.SIZES, help="two or more n")
    add("--seeds", type=int, default=experiment.SEEDS, help="how many systems of each kind")
    add("--cap", type=float, default=experiment.DEFAULT_CAP, help="seconds a run at n = 1000")
    add("--small", action="store_true", help="a smoke run, which saves nothing")
    arguments = parser.parse_args()
    sizes, seeds = sorted(set(arguments.sizes)), arguments.seeds
    if arguments.small:
        sizes, seeds = experiment.SMALL_SIZES, experiment.SMALL_SEEDS
    if len(sizes) < 2 or sizes[0] < 2 or seeds < 1 or not arguments.cap > 0:
        parser.error("Give at least two sizes of 2 or more, at least one seed, and a positive cap.")

    start = time.perf_counter()

    def log(line: str) -> None:
        print(f"{time.perf_counter() - start:4.0f} s  {line}", flush=True)

    result = experiment.run_experiments(sizes, seeds, arguments.cap, log)
    if not arguments.small:
        results.save(results.PAPER, result)
    for claim in CLAIMS:
        print(f"{claim.statement}: {claim.verdict(result)}")


if __name__ == "__main__":
    main()
