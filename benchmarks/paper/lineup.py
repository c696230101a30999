"""The eight solvers of the experiments, under one cap on time."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import tajax
from benchmarks.contest import Run
from benchmarks.paper import rivals
from benchmarks.solvers import lsqr_to_residual, tajax_with
from benchmarks.timing import compiled, median_time, time_once

METHODS = {
    "Triangle": tajax.Triangle(),
    "ConjugateTriangle": tajax.ConjugateTriangle(),
    "RoundedTriangle": tajax.RoundedTriangle(),
}
WITH_ILU, UNPRECONDITIONED = "BiCGSTAB + ILU (SciPy)", "BiCGSTAB (JAX)"
_JITTED_RIVALS = {
    UNPRECONDITIONED: rivals.jax_bicgstab,
    "steepest descent": rivals.steepest_descent,
    "Nesterov": rivals.nesterov,
}
SOLVERS = (*METHODS, *_JITTED_RIVALS, "LSQR", WITH_ILU)

_PROBE_STEPS = 50


def steps_within(seconds: float, A: np.ndarray, b: np.ndarray) -> int:
    """How many steps of steepest descent, each two products with A, fit in `seconds`.

    A compiled loop cannot be interrupted, so this is how a cap on time reaches it.
    """
    run = partial(compiled(partial(rivals.steepest_descent, max_steps=_PROBE_STEPS), A, b), 0.0)
    probe_seconds, _ = median_time(run, time_once(run)[0])
    return max(1, round(_PROBE_STEPS * seconds / probe_seconds))


class Lineup:
    """Every solver with the same limits. Each is compiled once for each shape of A."""

    def __init__(self, max_steps: int, seconds: float) -> None:
        self.max_steps, self.seconds = max_steps, seconds
        self.methods = {
            name: tajax_with(method=method, max_steps=max_steps, on_failure="ignore")
            for name, method in METHODS.items()
        }
        self.jitted_rivals = {
            name: partial(rival, max_steps=max_steps) for name, rival in _JITTED_RIVALS.items()
        }

    def on(self, A: np.ndarray, b: np.ndarray) -> Iterator[tuple[str, Run, float]]:
        """Each solver's name, its run for a given ε, and the seconds of set-up that runs share."""
        for name, solver in self.methods.items():
            yield name, compiled(solver, A, b), 0.0
        yield from self.rivals_on(A, b)

    def rivals_on(self, A: np.ndarray, b: np.ndarray) -> Iterator[tuple[str, Run, float]]:
        for name, solver in self.jitted_rivals.items():
            yield name, compiled(solver, A, b), 0.0
        yield "LSQR", partial(lsqr_to_residual, A, b, max_steps=self.max_steps), 0.0
        factoring, factor = time_once(lambda: rivals.incomplete_lu(A))
        options = {"preconditioner": factor, "seconds": self.seconds}
        yield WITH_ILU, partial(rivals.scipy_bicgstab, A, b, **options), factoring
