"""Peak memory and the time of a step on large sparse systems, each in a fresh process."""

import resource
import sys

import jax

import tajax
from benchmarks.problems import scattered_system
from benchmarks.references import relative_error
from benchmarks.results import Record
from benchmarks.solvers import tajax_to_rtol
from benchmarks.timing import compiled, in_fresh_process, median_time, time_once

_RTOL = 1e-6
# The systems have a condition number under 10.
_ALLOWED_ERROR = 10 * _RTOL


def memory(small: bool) -> Record:
    n = 1000 if small else 1_000_000
    systems = [
        in_fresh_process(_measure, n // 10, 3),
        in_fresh_process(_measure, n, 3) | {"grown_by": "more rows and columns"},
        in_fresh_process(_measure, n, 30) | {"grown_by": "longer rows"},
    ]
    return {"systems": systems, "limits": {"peak_bytes": 2e9, "growth": 15}}


def _measure(n: int, per_row: int) -> Record:
    jax.config.update("jax_enable_x64", True)
    A, x = scattered_system(2 * n, n, per_row)
    prepare_seconds, prepared = time_once(lambda: tajax.prepare(A))
    run = compiled(tajax_to_rtol, prepared, A @ x)
    first, answer = time_once(lambda: run(_RTOL))
    seconds, runs = median_time(lambda: run(_RTOL), first)
    error = relative_error(answer.x, x)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "title": f"{2 * n:,} × {n:,}, {per_row} entries a row",
        "entries": int(A.nnz),
        "prepare_seconds": prepare_seconds,
        "seconds": seconds,
        "runs": runs,
        "steps": int(answer.steps),
        "step_seconds": seconds / int(answer.steps),
        "error": error,
        "right": error <= _ALLOWED_ERROR,
        "peak_bytes": peak if sys.platform == "darwin" else 1024 * peak,
    }
