"""`python -m benchmarks`: run the suites, print their tables, and save their results."""

import argparse
import sys
import time
import traceback

from benchmarks import results
from benchmarks.problems import public_folder
from benchmarks.suites import SUITES, run_suite
from benchmarks.tables import suite_tables, verdict_table
from benchmarks.timing import in_fresh_process
from benchmarks.verdicts import suite_verdicts


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"by default all: {', '.join(SUITES)}")
    parser.add_argument("--small", action="store_true", help="a smoke run at tiny sizes")
    arguments = parser.parse_args()
    names = arguments.suites or list(SUITES)
    if unknown := [name for name in names if name not in SUITES]:
        parser.error(f"no suite {unknown[0]}. Choose from {', '.join(SUITES)}.")
    if "public" in names:
        try:
            public_folder()
        except FileNotFoundError as error:
            parser.error(f"{error} Or name other suites than public.")

    verdicts, failed = [], []
    for name in names:
        start = time.perf_counter()
        try:
            result = in_fresh_process(run_suite, name, arguments.small)
        except Exception:  # the other suites are still worth their minutes
            traceback.print_exc()
            failed.append(name)
            continue
        results.save(name, result)
        verdicts += suite_verdicts(result)
        seconds = time.perf_counter() - start
        print(f"## {name} ({seconds:.0f} s)\n\n{suite_tables(result)}\n", flush=True)
    print(verdict_table(verdicts))
    if arguments.small:
        print("\nThis was a smoke run: the targets are for the full sizes.")
    if failed:
        print(f"These suites failed: {', '.join(failed)}.", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
