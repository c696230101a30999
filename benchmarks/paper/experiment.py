"""The runs, for each seed: time against n, time against 1/ε, and an unsolvable system."""

import itertools
import math
import statistics
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import jax
import numpy as np

import tajax
from benchmarks.paper.lineup import METHODS, Lineup, Run, steps_within
from benchmarks.problems import DISTRIBUTIONS, paper_systems
from benchmarks.references import norm
from benchmarks.results import environment
from benchmarks.workload import Record, settle, time_once

SIZES, SEEDS = (100, 200, 500, 1000), 5
SMALL_SIZES, SMALL_SEEDS = (20, 40), 2
EPSILONS = (0.01, 0.001)
# For time against 1/ε, tajax's methods get more values on these families at the largest sizes.
SWEPT_EPSILONS = (1.0, 0.1, 0.01, 0.001, 0.0001)
SWEPT_FAMILIES = (("uniform", "general"), ("uniform", "low-rank"))
_SWEPT_SIZES = 3

# Seconds for a run at n = 1000, about twice the incomplete LU factor's. It is proportional to n.
DEFAULT_CAP = 0.5
# A run shorter than this is made three times, and the median taken.
_QUICK_SECONDS = 0.02


def run_experiments(
    sizes: Sequence[int] = SIZES,
    seeds: int = SEEDS,
    cap: float = DEFAULT_CAP,
    log: Callable[[str], None] = lambda line: None,
) -> Record:
    """Every solver on every family, size and seed. `sizes` must increase."""
    runs, limits, unsolvable, swept_sizes = [], [], [], list(sizes[-_SWEPT_SIZES:])
    for n in sizes:
        seconds = cap * n / 1000
        lineup = Lineup(steps_within(seconds, *next(paper_systems(n, "uniform"))[1:]), seconds)
        limits.append({"n": n, "seconds": seconds, "max_steps": lineup.max_steps})
        for seed, distribution in itertools.product(range(seeds), DISTRIBUTIONS):
            for kind, A, b in paper_systems(n, distribution, seed):
                swept = n in swept_sizes and (distribution, kind) in SWEPT_FAMILIES
                case = {"seed": seed, "distribution": distribution, "kind": kind, "n": n}
                for name, run, setup in lineup.on(A, b):
                    epsilons = SWEPT_EPSILONS if swept and name in METHODS else EPSILONS
                    outcomes = _tighten(run, setup, A, b, epsilons)
                    runs += [case | {"solver": name} | outcome for outcome in outcomes]
                if (n, distribution, kind) == (sizes[0], "Gaussian", "low-rank"):
                    noisy = b + np.random.default_rng(seed).standard_normal(n)
                    unsolvable += [case | one for one in _unsolvable(lineup, A, noisy)]
            log(f"n = {n}, seed {seed}, {distribution}")
    return {
        "small": sizes[-1] < SIZES[-1],
        "environment": environment(),
        "seeds": seeds,
        "limits": limits,
        "swept_sizes": swept_sizes,
        "runs": runs,
        "unsolvable": unsolvable,
    }


def _residual(A: np.ndarray, x: np.ndarray, b: np.ndarray) -> float:
    with np.errstate(all="ignore"):
        return norm(np.einsum("ij,j", A, np.asarray(x)) - b)  # A @ x would wake BLAS's threads


def _tighten(
    run: Run, setup: float, A: np.ndarray, b: np.ndarray, epsilons: Sequence[float]
) -> Iterator[Record]:
    """A run for each ε, from loose to tight. One that misses stands for the tighter ones too."""
    settle()
    reached = True
    for epsilon in epsilons:
        if reached:
            call = partial(run, epsilon)
            seconds, answer = time_once(call)
            if seconds < _QUICK_SECONDS:
                seconds = statistics.median([seconds, time_once(call)[0], time_once(call)[0]])
            reached = _residual(A, answer.x, b) <= epsilon
        steps = None if answer.steps is None else int(answer.steps)
        yield {"epsilon": epsilon, "seconds": setup + seconds, "steps": steps, "reached": reached}


def _unsolvable(lineup: Lineup, A: np.ndarray, b: np.ndarray) -> Iterator[Record]:
    """How far each solver ends from x⋆, and in units of ‖x⋆‖, the radius of tajax's certificate."""
    best, epsilon = np.linalg.lstsq(A, b)[0], EPSILONS[-1]
    for name, run, _ in lineup.on(A, b):
        with np.errstate(all="ignore"):
            error = norm(np.asarray(run(epsilon).x) - best) / norm(best)
        outcome = {"solver": name, "error": error if math.isfinite(error) else None}
        if name in METHODS:
            options = {"atol": epsilon, "max_steps": lineup.max_steps, "on_failure": "ignore"}
            with jax.enable_x64(True):
                solution = tajax.solve(A, b, method=METHODS[name], **options)
                # JSON has no infinity, and a smaller radius is still a true one.
                radius = min(float(solution.certificate.radius) / norm(best), 1e300)
                outcome |= {"status": str(solution.status), "radius": radius}
        yield outcome
