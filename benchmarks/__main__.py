"""Time tajax beside its peers, and check every answer.

A NAME is a suite (real), a row (real/ReLU features), or a part of some rows' names, in one suite
(sparse/64 sides) or in any (growth).
"""

import argparse
import logging
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from benchmarks import results
from benchmarks.suites import SUITES
from benchmarks.tables import listing, means
from benchmarks.workload import Record, measure


def select(names: Sequence[str]) -> dict[str, list[str]]:
    """The titles of the chosen rows in each suite. A whole name beats a part of one."""
    rows = [(suite, title) for suite in SUITES for title in SUITES[suite].rows]
    chosen = set() if names else set(rows)
    for name in names:
        suite, _, part = (f"{name}/" if name in SUITES else name).rpartition("/")
        among = [row for row in rows if suite in ("", row[0])]
        found = [row for row in among if part == row[1]] or [r for r in among if part in r[1]]
        if not found:
            raise ValueError(f"No suite or row matches {name!r}. --list shows them all.")
        chosen.update(found)
    titles = {suite: [t for t in SUITES[suite].rows if (suite, t) in chosen] for suite in SUITES}
    return {suite: found for suite, found in titles.items() if found}


def run_row(suite: str, title: str, small: bool, solvers: Sequence[str] | None = None) -> Record:
    workload = SUITES[suite].rows[title](small)
    if solvers:
        kept = {name: one for name, one in workload.solvers.items() if name in solvers}
        if not kept:
            raise LookupError(f"Its solvers are {', '.join(workload.solvers)}.")
        workload = workload._replace(solvers=kept)
    return measure(workload, timed=SUITES[suite].cost == "seconds")


def main(command: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add, file = parser.add_argument, {"nargs": "?", "const": results.SPEED, "type": Path}
    add("names", nargs="*", metavar="NAME", help=f"by default all of {', '.join(SUITES)}")
    add("--solvers", nargs="+", metavar="SOLVER", help="run only these")
    add("--small", action="store_true", help="a smoke run at tiny sizes")
    add("--save", **file, metavar="FILE", help="add the rows to a file, by default the manual's")
    add("--show", **file, metavar="FILE", help="print saved rows, and measure nothing")
    add("--list", action="store_true", help="print the names of the rows")
    arguments = parser.parse_args(command)
    try:
        chosen = select(arguments.names)
    except ValueError as error:
        parser.error(str(error))
    if arguments.list:
        print("\n".join(f"{suite}/{title}" for suite in chosen for title in chosen[suite]))
        return 0
    if arguments.save == results.SPEED and (arguments.small or arguments.solvers):
        parser.error("The manual's results need full sizes and all solvers. Give --save a file.")

    fresh = {"environment": results.environment(), "small": arguments.small, "suites": {}}
    path = arguments.show or arguments.save
    result = (path and results.load(path)) or fresh
    if arguments.show and result is fresh:
        parser.error(f"There is no {path}.")
    if not arguments.show and _conditions(result) != _conditions(fresh):
        parser.error(
            f"{path} is from other versions, sizes or hardware. Delete it, or name another."
        )

    began, faults = time.perf_counter(), []
    for suite, titles in chosen.items():
        saved, rows, cost = result["suites"].setdefault(suite, {}), {}, SUITES[suite].cost
        for title in [title for title in titles if title in saved or not arguments.show]:
            print(f"{suite}/{title}  (at {time.perf_counter() - began:.0f} s)", flush=True)
            if not arguments.show:
                try:
                    saved[title] = run_row(suite, title, arguments.small, arguments.solvers)
                except (FileNotFoundError, LookupError) as error:
                    print(f"  not run. {error}")
                    faults.append(f"{suite}/{title}")
                    continue
                if arguments.save:
                    results.save(path, result)
            rows[title] = saved[title]
            print(listing(rows[title], cost), flush=True)
            if not rows[title]["solvers"].get("tajax", {"right": True})["right"]:
                faults.append(f"{suite}/{title}")
        if len(rows) > 1:
            print(f"{suite}, each cost over tajax's\n{means(rows, cost)}\n")
    print(f"That took {time.perf_counter() - began:.0f} s.")
    if faults:
        print(f"Not run, or tajax was wrong: {'; '.join(faults)}", file=sys.stderr)
    return 1 if faults else 0


def _conditions(result: Record) -> Record:
    return result["environment"] | {"date": None, "small": result["small"]}


if __name__ == "__main__":
    # JAX logs a long traceback for each solver that raises, which the listing says in a line.
    logging.getLogger("jax").setLevel(logging.CRITICAL)
    sys.exit(main())
