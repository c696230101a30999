"""The paper's claims about its experiments. Each is a figure, a threshold and the reason for it.

A run that its cap stopped gives only a lower bound on its time, so a figure is an interval.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from benchmarks.paper.experiment import EPSILONS
from benchmarks.paper.lineup import UNPRECONDITIONED, WITH_ILU
from benchmarks.workload import Record

Interval = tuple[float, float]


class Claim(NamedTuple):
    statement: str
    figure: str
    measure: Callable[[Record], Interval]
    """The figure, from the part of the result that belongs to one seed."""
    at_least: bool
    threshold: float
    reason: str

    def figures(self, result: Record) -> list[Interval]:
        parts = [
            {key: select(result[key], seed=seed) for key in ("runs", "unsolvable")}
            for seed in range(result["seeds"])
        ]
        return [self.measure(result | part) for part in parts]

    def holds(self, figure: Interval) -> bool | None:
        """None if the interval lies on both sides of the threshold."""
        low, high = (
            end >= self.threshold if self.at_least else end <= self.threshold for end in figure
        )
        return low if low == high else None

    def verdict(self, result: Record) -> str:
        outcomes = [self.holds(figure) for figure in self.figures(result)]
        if len(set(outcomes)) == 1:
            return {True: "held", False: "did not hold", None: "undecided"}[outcomes[0]]
        words = {True: "held on", False: "failed on", None: "undecided on"}
        return ", ".join(f"{words[one]} {outcomes.count(one)}" for one in words if one in outcomes)


def select(runs: list[Record], **fields: Any) -> list[Record]:
    return [run for run in runs if all(run[key] == value for key, value in fields.items())]


def share_won(solver: str, rival: str, result: Record, **fields: Any) -> Interval:
    """The share of cases in which `solver` reaches ε first."""
    runs = [run for run in select(result["runs"], **fields) if run["epsilon"] in EPSILONS]
    pairs = list(zip(select(runs, solver=solver), select(runs, solver=rival), strict=True))
    won = sum(_beats(own, other) for own, other in pairs)
    lost = sum(_beats(other, own) for own, other in pairs)
    return won / len(pairs), (len(pairs) - lost) / len(pairs)


def _beats(run: Record, other: Record) -> bool:
    """BiCGSTAB misses by breaking down or diverging. The others converge, and were only stopped."""
    gave_up = not other["reached"] and other["solver"] in (WITH_ILU, UNPRECONDITIONED)
    return run["reached"] and (gave_up or run["seconds"] < other["seconds"])


def _slowdown(before: Record, after: Record) -> Interval:
    ratio = after["seconds"] / before["seconds"]
    return ratio if before["reached"] else 0.0, ratio if after["reached"] else math.inf


def _largest(figures: list[Interval]) -> Interval:
    return max(low for low, _ in figures), max(high for _, high in figures)


def _exponent(kind: str, result: Record) -> Interval:
    first, *_, last = result["swept_sizes"]
    runs = [run for run in result["runs"] if run["epsilon"] in EPSILONS]
    ends = (select(runs, solver="Triangle", kind=kind, n=n) for n in (first, last))
    low, high = _largest([_slowdown(*pair) for pair in zip(*ends, strict=True)])
    return math.log(low, last / first) if low else -math.inf, math.log(high, last / first)


def _sweeps(kind: str, result: Record) -> list[list[Record]]:
    fields = {"solver": "Triangle", "distribution": "uniform", "kind": kind}
    return [select(result["runs"], n=n, **fields) for n in result["swept_sizes"]]


def _cost_of_digits(kind: str, result: Record) -> Interval:
    return _largest([_slowdown(sweep[0], sweep[-1]) for sweep in _sweeps(kind, result)])


def _cost_of_later_digits(result: Record) -> Interval:
    figures = []
    for loose, middle, tight in (sweep[::2] for sweep in _sweeps("low-rank", result)):
        ratio = (tight["steps"] - middle["steps"]) / max(middle["steps"] - loose["steps"], 1)
        figures.append((ratio, ratio if tight["reached"] else math.inf))
    return _largest(figures)


def _misses(result: Record) -> Interval:
    return (sum(not run["reached"] for run in select(result["runs"], solver=UNPRECONDITIONED)),) * 2


def _unsolvable(key: str, solvers: list[str], result: Record) -> Interval:
    found = [select(result["unsolvable"], solver=solver)[0][key] for solver in solvers]
    return (min(math.inf if one is None else one for one in found),) * 2


def _race(statement: str, solver: str, rival: str, **fields: Any) -> Claim:
    reason = '"Almost all" is read as at most one exception in five.'
    measure = partial(share_won, solver, rival, **fields)
    return Claim(statement, "share of cases won", measure, True, 0.8, reason)


_DIGITS = "time at ε = 1e-4 over that at 1, at the worst n"
_DOUBLING = "A doubling is plain on a plot of times, and is beyond the noise of timing."
_CLOSE = "Three digits, like the paper's tighter ε."
CLAIMS = [
    _race("It is faster than BiCGSTAB in almost all cases", "Triangle", WITH_ILU),
    *(
        _race(f"It is faster on {kind} systems", "Triangle", WITH_ILU, kind=kind)
        for kind in ("low-rank", "ill-conditioned")
    ),
    *(
        Claim(
            f"Its time does not grow drastically with n on {kind} systems",
            "exponent of n over the three largest sizes, in the worst case",
            partial(_exponent, kind),
            False,
            2.5,
            "Halfway between a fixed count of steps, n², and a factorisation, n³.",
        )
        for kind in ("low-rank", "ill-conditioned")
    ),
    *(
        Claim(statement, _DIGITS, partial(_cost_of_digits, kind), kind == "general", 2, _DOUBLING)
        for kind, statement in [
            ("general", "Its time depends on 1/ε on general uniform systems"),
            ("low-rank", "1/ε does not significantly affect its time on low-rank uniform systems"),
        ]
    ),
    Claim(
        "Its steps grow as log(1/ε) on those low-rank systems",
        "steps from ε = 1e-2 to 1e-4 over those from 1 to 1e-2, at the worst n",
        _cost_of_later_digits,
        False,
        math.sqrt(10),
        "A logarithm gives 1, and even ε to the power −½ gives 10. This is their geometric mean.",
    ),
    _race("Steepest descent is too slow to compete", "Triangle", "steepest descent"),
    Claim(
        "BiCGSTAB may not converge without a preconditioner",
        "cases in which it misses ε",
        _misses,
        True,
        1,
        '"May not" needs one case.',
    ),
    Claim(
        "It detects an unsolvable system",
        "radius in which its certificate excludes a solution, over ‖x⋆‖",
        partial(_unsolvable, "radius", ["Triangle"]),
        True,
        1e6,
        "Were the system solvable, this could not exceed 1. Rounding explains no such margin.",
    ),
    Claim(
        "It then approximates the minimum-norm least-squares x⋆",
        "relative error",
        partial(_unsolvable, "error", ["Triangle"]),
        False,
        1e-3,
        _CLOSE,
    ),
    Claim(
        "BiCGSTAB does not converge on an unsolvable system",
        "relative error of the better version",
        partial(_unsolvable, "error", [WITH_ILU, UNPRECONDITIONED]),
        True,
        1e-3,
        _CLOSE,
    ),
    _race("Not in the paper: `RoundedTriangle` beats BiCGSTAB", "RoundedTriangle", WITH_ILU),
]
