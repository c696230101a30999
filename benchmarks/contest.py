"""One row of a table: several solvers timed on one system, each judged against one reference."""

import math
import time
import traceback
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from benchmarks.references import Reference, Residual
from benchmarks.results import Record
from benchmarks.solvers import Answer
from benchmarks.timing import SLOW_SECONDS, median_time, settle, time_once
from benchmarks.verdicts import fastest_peer

# A "peer" can set the time to beat. A "side" solver and a "floor" are only shown.
Role = Literal["tajax", "peer", "side", "floor"]
Run = Callable[[float], Answer]

# The search for a tolerance aims at this part of the allowed error, and accepts half or more.
_AIM, _CLOSE_ENOUGH = 0.7, 0.5
_MOST_TRIALS = 8
# With a right answer in hand, the search ends once it has taken this long.
_SEARCH_SECONDS = 4.0
# A right answer this many times slower than a peer's would not win at a looser tolerance.
_FAR_BEHIND = 5


class _Trial(NamedTuple):
    tolerance: float
    seconds: float
    steps: int | None
    errors: dict[str, float]
    excess: float
    """The worst error over the allowed one: right up to 1, and infinite for a NaN."""
    raised: bool = False


class Contest:
    """Collects the entries of a row. `target` has the keys that `verdicts` reads."""

    def __init__(self, title: str, judge: Reference | Residual, **target: float | str) -> None:
        self.judge = judge
        self.row: Record = {"title": title, "allowed": judge.allowed, "target": target}
        self.row["entries"] = []

    def enter(self, name: str, role: Role, run: Run, tolerance: float = 0.0) -> Record:
        """Time a solver at a given tolerance."""
        settle()
        return self._record(name, role, run, self._try(run, tolerance))

    def enter_tuned(self, name: str, role: Role, run: Run, guess: float) -> Record:
        """Time an iterative solver at about the loosest tolerance that is right."""
        settle()
        trials = [self._try(run, guess)]
        while not self._search_is_over(role, trials):
            trials.append(self._try(run, _next_tolerance(trials)))
        right = [trial for trial in trials if trial.excess <= 1]
        if right:
            return self._record(name, role, run, max(right, key=lambda trial: trial.tolerance))
        entry = self._record(name, role, run, min(trials, key=lambda trial: trial.excess))
        entry["cut_short"] = self._is_hopeless(role, trials[-1])
        return entry

    def enter_floor(self, name: str, run: Run) -> None:
        """Time work that gives no answer to judge."""
        first, answer = time_once(lambda: run(0.0))
        self._record(name, "floor", run, _Trial(0.0, first, _most_steps(answer), {}, 0))

    def _try(self, run: Run, tolerance: float) -> _Trial:
        start = time.perf_counter()
        try:
            seconds, answer = time_once(lambda: run(tolerance))
        except (RuntimeError, ValueError):  # how a compiled solver reports that it failed
            traceback.print_exc()
            seconds = time.perf_counter() - start
            return _Trial(tolerance, seconds, None, {"error": math.nan}, math.inf, raised=True)
        errors = self.judge.errors(answer)
        worst = max(error if math.isfinite(error) else math.inf for error in errors.values())
        return _Trial(tolerance, seconds, _most_steps(answer), errors, worst / self.judge.allowed)

    def _time_to_beat(self, role: Role) -> float:
        peer = fastest_peer(self.row)
        return math.inf if peer is None or role == "tajax" else peer["seconds"]

    def _is_hopeless(self, role: Role, trial: _Trial) -> bool:
        """Whether a run is still wrong after longer than a right peer took in all."""
        return trial.excess > 1 and trial.seconds > max(self._time_to_beat(role), SLOW_SECONDS)

    def _search_is_over(self, role: Role, trials: list[_Trial]) -> bool:
        last = trials[-1]
        if len(trials) == _MOST_TRIALS or math.isinf(last.excess) or self._is_hopeless(role, last):
            return True
        long_search = sum(trial.seconds for trial in trials) > _SEARCH_SECONDS
        far_behind = last.seconds > max(_FAR_BEHIND * self._time_to_beat(role), SLOW_SECONDS)
        return any(trial.excess <= 1 for trial in trials) and (
            _CLOSE_ENOUGH <= last.excess <= 1 or long_search or far_behind
        )

    def _record(self, name: str, role: Role, run: Run, trial: _Trial) -> Record:
        seconds, runs = trial.seconds, 1
        if not trial.raised:
            seconds, runs = median_time(lambda: run(trial.tolerance), trial.seconds)
        entry = {
            "solver": name,
            "role": role,
            "seconds": seconds,
            "runs": runs,
            "steps": trial.steps,
            "tolerance": trial.tolerance or None,
            "right": trial.excess <= 1,
        } | {key: error if math.isfinite(error) else None for key, error in trial.errors.items()}
        if trial.raised:
            entry["raised"] = True
        self.row["entries"].append(entry)
        return entry


def _most_steps(answer: Answer) -> int | None:
    return None if answer.steps is None else int(np.max(answer.steps))


def _next_tolerance(trials: list[_Trial]) -> float:
    """Take the error as proportional to the tolerance, but bisect rather than leave a bracket."""
    last = trials[-1]
    proposal = last.tolerance * min(max(_AIM / max(last.excess, 1e-9), 1e-3), 1e2)
    right = max((trial.tolerance for trial in trials if trial.excess <= 1), default=0.0)
    wrong = min((t.tolerance for t in trials if t.tolerance > right), default=math.inf)
    return proposal if right < proposal < wrong else math.sqrt(right * wrong)
