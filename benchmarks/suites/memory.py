"""What a training step reserves, and the peak of a large sparse solve."""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import jax
import numpy as np

import tajax
from benchmarks.problems import scattered_system
from benchmarks.references import ALLOWED, near
from benchmarks.solvers import lsqr
from benchmarks.suites.dense import REAL, STEPS
from benchmarks.workload import Call, Suite, Workload

# Memory does not depend on the tolerance. This one is right with room to spare, as κ is under 10.
_TOLERANCE = 1e-10


def _solve_and_peak(solver: str, n: int) -> tuple[np.ndarray, int]:
    jax.config.update("jax_enable_x64", True)
    A, x = scattered_system(2 * n, n, 3)
    if solver == "tajax":
        found = np.asarray(tajax.solve(A, A @ x, rtol=_TOLERANCE).x)
    else:
        found = lsqr(A, A @ x, _TOLERANCE)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return found, peak if sys.platform == "darwin" else 1024 * peak


def _in_a_new_process(solver: str, n: int) -> Call:
    # A spawned process would inherit this one's peak. A child of the fork server starts afresh.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        x, peak = pool.submit(_solve_and_peak, solver, n).result()
    return Call(lambda: x, peak)


def _sparse_peak(small: bool) -> Workload:
    n = 1000 if small else 1_000_000
    A, x = scattered_system(2 * n, n, 3)
    solvers = {name: partial(_in_a_new_process, name, n) for name in ("tajax", "SciPy LSQR")}
    size = A.data.nbytes + A.indices.nbytes + A.indptr.nbytes
    return Workload([near("x", x, ALLOWED[A.dtype])], solvers, size)


MEMORY = Suite(
    "Memory",
    "In copies of A. For a step, it is what XLA reserves beside the arguments, the gradients "
    "included. For the sparse solve, it is the peak of a whole process, with Python, JAX and A.",
    {
        "a step, ReLU features": REAL.rows["ReLU features"],
        "a step, 40,000 × 128": STEPS.rows["growth: 40,000 × 128"],
        "a step, 128 × 1024": STEPS.rows["128 × 1024"],
        "sparse, 2,000,000 × 1,000,000": _sparse_peak,
    },
    cost="bytes",
)
