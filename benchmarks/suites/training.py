"""The training step: `value_and_grad` in A and b, in float32."""

import os
from typing import NamedTuple

import numpy as np

from benchmarks import lineax_solvers
from benchmarks.contest import Contest
from benchmarks.problems import dense_system
from benchmarks.references import Reference, dense_reference
from benchmarks.results import Record
from benchmarks.solvers import tajax_default, with_gradients
from benchmarks.suites.dense import enter_direct
from benchmarks.timing import compiled, in_fresh_process

CONDITION = 30


class Workload(NamedTuple):
    shape: tuple[int, ...]
    columns: int | None
    target: dict[str, float | str]
    rank: int | None = None

    @property
    def title(self) -> str:
        *stack, m, n = self.shape
        if stack:
            return f"{stack[0]:,} systems of {m} × {n} by vmap"
        return f"{m} × {n}, rank {self.rank or min(m, n)}, {self.columns} right-hand sides"

    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A, b, and the cotangent of x."""
        A, b = dense_system(self.shape, self.columns, CONDITION, self.rank)
        x_shape = (*A.shape[:-2], A.shape[-1], *b.shape[A.ndim - 1 :])
        return A, b, np.random.default_rng(1).standard_normal(x_shape, np.float32)


def workloads(small: bool) -> list[Workload]:
    unit = 4 if small else 128
    tall = (16 * unit, 4 * unit)
    return [
        Workload(tall, 10, {"at_least": 2, "aim": 4, "ahead_of": "lineax QR"}),
        Workload(tall, 10, {"at_least": 1, "aim": 3}, rank=2 * unit),
        Workload((unit, 8 * unit), 10, {"at_least": 1, "aim": 3}),
        Workload((8 * unit, 64, 16), None, {"at_least": 1.5, "aim": 3, "ahead_of": "lineax QR"}),
    ]


def _with_more_threads(arrays: tuple[np.ndarray, ...], reference: Reference) -> list[Record]:
    """The entries of lineax QR and bare Cholesky on a stack, with enough threads to finish.

    Their gradients make several batched LAPACK calls at once. In jaxlib 0.10 each of those holds a
    thread while it waits for others of the same pool, so on two threads they deadlock.
    """
    os.environ["PJRT_NPROC"] = str(max(os.cpu_count() or 0, 8))
    contest = Contest("", reference)
    enter_direct(contest, *arrays, wrap=with_gradients, roles=("side", "floor"))
    return contest.row["entries"]


def training(small: bool) -> Record:
    own, lsmr, rows = with_gradients(tajax_default), with_gradients(lineax_solvers.lsmr), []
    for workload in workloads(small):
        arrays = A, b, cotangent = workload.arrays()
        reference = dense_reference(A, b, workload.rank, cotangent)
        contest = Contest(f"gradient, {workload.title}", reference, **workload.target)
        contest.enter("tajax", "tajax", compiled(own, *arrays))
        if A.ndim == 2:
            enter_direct(contest, *arrays, wrap=with_gradients)
        else:
            enter_direct(contest, *arrays, wrap=with_gradients, roles=("peer",))
            contest.row["entries"] += in_fresh_process(_with_more_threads, arrays, reference)
        contest.enter_tuned("lineax LSMR", "peer", compiled(lsmr, *arrays), 1e-6)
        rows.append(contest.row)
    return {"rows": rows}
