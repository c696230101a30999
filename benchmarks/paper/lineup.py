"""The eight solvers of the experiments, under one cap on time."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from jax import Array

import tajax
from benchmarks.paper import rivals
from benchmarks.paper.rivals import Answer
from benchmarks.workload import jitted, time_once

# A solver on one system, as a function of ε.
Run = Callable[[float], Answer]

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

_PROBE_STEPS = 100


def _compiled(solver: Callable[..., Answer], A: np.ndarray, b: np.ndarray) -> Run:
    return jitted(solver, A, b, settings=[0.0])().run


def _tajax(A: Array, b: Array, epsilon: float, **options: object) -> Answer:
    solution = tajax.solve(A, b, atol=epsilon, on_failure="ignore", **options)
    return Answer(solution.x, solution.steps)


def steps_within(seconds: float, A: np.ndarray, b: np.ndarray) -> int:
    """How many steps of steepest descent, each two products with A, fit in `seconds`.

    A compiled loop cannot be interrupted, so this is how a cap on time reaches it.
    """
    run = _compiled(partial(rivals.steepest_descent, max_steps=_PROBE_STEPS), A, b)
    probe_seconds = np.median([time_once(partial(run, 0.0))[0] for _ in range(5)])
    return max(1, round(_PROBE_STEPS * seconds / probe_seconds))


class Lineup:
    """Every solver with the same limits. Each is compiled once for each shape of A."""

    def __init__(self, max_steps: int, seconds: float) -> None:
        self.max_steps, self.seconds = max_steps, seconds
        methods = {name: partial(_tajax, method=method) for name, method in METHODS.items()}
        self.jitted = {
            name: partial(solver, max_steps=max_steps)
            for name, solver in (methods | _JITTED_RIVALS).items()
        }

    def on(self, A: np.ndarray, b: np.ndarray) -> Iterator[tuple[str, Run, float]]:
        """Each solver's name, its run for a given ε, and the seconds of set-up that runs share."""
        for name, solver in self.jitted.items():
            yield name, _compiled(solver, A, b), 0.0
        yield "LSQR", partial(rivals.lsqr, A, b, max_steps=self.max_steps), 0.0
        factoring, factor = time_once(lambda: rivals.incomplete_lu(A))
        options = {"preconditioner": factor, "seconds": self.seconds}
        yield WITH_ILU, partial(rivals.scipy_bicgstab, A, b, **options), factoring
