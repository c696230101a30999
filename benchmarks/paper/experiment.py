"""The runs: time against n, time against 1/ε, and one unsolvable system."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import jax
import numpy as np

import tajax
from benchmarks.contest import Run
from benchmarks.paper.lineup import METHODS, Lineup, steps_within
from benchmarks.problems import DISTRIBUTIONS, paper_systems
from benchmarks.references import Residual, relative_error
from benchmarks.results import Record, environment
from benchmarks.solvers import Answer
from benchmarks.timing import median_time, settle, time_once

SIZES, SMALL_SIZES = (100, 200, 500, 1000, 2000), (20, 40)
EPSILONS = (0.01, 0.001)
# For time against 1/ε, tajax's methods get more values on these families at the largest sizes.
SWEPT_EPSILONS = (1.0, 0.1, 0.01, 0.001, 0.0001)
SWEPT_FAMILIES = (("uniform", "general"), ("uniform", "low-rank"))
_SWEPT_SIZES = 3

# Seconds for a run at n = 1000. The cap is proportional to n.
DEFAULT_CAP = 1.5
# A run shorter than this is repeated, and its median taken.
_QUICK_SECONDS = 0.05


def run_experiments(
    sizes: Sequence[int], cap: float = DEFAULT_CAP, log: Callable[[str], None] = lambda line: None
) -> Record:
    """Every solver on every family and size."""
    runs, limits, swept_sizes = [], [], sorted(sizes)[-_SWEPT_SIZES:]
    with jax.enable_x64(True):
        for n in sorted(sizes):
            lineup = None
            for distribution, kind, A, b in _families(n):
                if lineup is None:
                    seconds = cap * n / 1000
                    lineup = Lineup(steps_within(seconds, A, b), seconds)
                    limits.append({"n": n, "seconds": seconds, "max_steps": lineup.max_steps})
                swept = n in swept_sizes and (distribution, kind) in SWEPT_FAMILIES
                for name, run, setup in lineup.on(A, b):
                    epsilons = SWEPT_EPSILONS if swept and name in METHODS else EPSILONS
                    case = {"distribution": distribution, "kind": kind, "n": n, "solver": name}
                    runs += [case | outcome for outcome in _tighten(run, setup, A, b, epsilons)]
                log(f"n = {n}, {distribution}, {kind}")
    return {
        "small": max(sizes) < SIZES[-1],
        "environment": environment(),
        "limits": limits,
        "swept_sizes": swept_sizes,
        "runs": runs,
    }


def _families(n: int) -> Iterator[tuple[str, str, np.ndarray, np.ndarray]]:
    return itertools.chain.from_iterable(
        ((name, *system) for system in paper_systems(n, name)) for name in DISTRIBUTIONS
    )


def _tighten(
    run: Run, setup: float, A: np.ndarray, b: np.ndarray, epsilons: Sequence[float]
) -> Iterator[Record]:
    """A run for each ε, from loose to tight. One that misses stands for the tighter ones too."""
    settle()
    reached = True
    for epsilon in epsilons:
        if reached:
            seconds, answer = time_once(partial(run, epsilon))
            if seconds < _QUICK_SECONDS:
                seconds, _ = median_time(partial(run, epsilon), seconds, budget=0.01)
            residual = Residual(A, b, epsilon).errors(answer)["error"]
            reached = residual <= epsilon
        yield {
            "epsilon": epsilon,
            "seconds": setup + seconds,
            "steps": None if answer.steps is None else int(answer.steps),
            "residual": residual if math.isfinite(residual) else None,
            "reached": reached,
        }


def run_unsolvable(lineup: Lineup, A: np.ndarray, b: np.ndarray, epsilon: float) -> Record:
    """What each solver returns where no x comes within ε, and what tajax's methods say of it."""
    best = np.linalg.lstsq(A, b)[0]

    def judged(answer: Answer) -> Record:
        residual = Residual(A, b, epsilon).errors(answer)["error"]
        return {"residual": residual, "error": relative_error(answer.x, best)}

    outcomes = {}
    for name, method in METHODS.items():
        options = {"atol": epsilon, "max_steps": lineup.max_steps, "on_failure": "ignore"}
        solution = tajax.solve(A, b, method=method, **options)
        says = {"status": str(solution.status), "radius": float(solution.certificate.radius)}
        outcomes[name] = judged(Answer(solution.x)) | says
    outcomes |= {name: judged(run(epsilon)) for name, run, _ in lineup.rivals_on(A, b)}
    return {
        "least_residual": float(np.linalg.norm(A @ best - b)),
        "least_norm": float(np.linalg.norm(best)),
        "outcomes": outcomes,
    }
