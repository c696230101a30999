"""`python -m benchmarks.paper`: repeat the paper's experiments, and save the runs."""

import argparse
import time

from benchmarks import results
from benchmarks.paper.experiment import DEFAULT_CAP, SIZES, SMALL_SIZES, run_experiments
from benchmarks.paper.lineup import SOLVERS


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=SIZES, help="two or more n")
    parser.add_argument(
        "--small", dest="sizes", action="store_const", const=SMALL_SIZES, help="a smoke run"
    )
    parser.add_argument(
        "--cap", type=float, default=DEFAULT_CAP, help="seconds a run at n = 1000, scaled by n"
    )
    arguments = parser.parse_args()
    sizes = sorted(set(arguments.sizes))
    if len(sizes) < 2 or sizes[0] < 2 or not arguments.cap > 0:
        parser.error("Give at least two sizes of 2 or more, and a positive cap.")

    start = time.perf_counter()

    def log(line: str) -> None:
        print(f"{time.perf_counter() - start:4.0f} s  {line}", flush=True)

    result = run_experiments(sizes, arguments.cap, log)
    results.save("paper", result)
    for solver in SOLVERS:
        reached = [run["reached"] for run in result["runs"] if run["solver"] == solver]
        print(f"{solver} reached ε in {sum(reached)} of {len(reached)} cases")


if __name__ == "__main__":
    main()
