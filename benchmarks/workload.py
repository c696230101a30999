"""What a workload is, and how one is measured.

A workload is a problem, the checks that its answer must pass, and the solvers that try it. A suite
is a table, with a workload in each row.
"""

import math
import statistics
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

Record = dict[str, Any]

# Solvers take this many turns each. A turn repeats a quick call until it has lasted this long.
_ROUNDS, _TURN_SECONDS = 3, 0.04
# A solver that has been timed for this long takes no more turns: the noise is small beside it.
_ENOUGH_SECONDS = 1.0
# A search for a setting ends after this long: soon if it has a right one, later if it has none.
_LOOSEN_SECONDS, _TIGHTEN_SECONDS = 1.5, 5.0
_TOLERANCES = [10 ** (-half_digits / 2) for half_digits in range(2, 31)]


class Check(NamedTuple):
    """One array of an answer is right if its `error` is at most `allowed`."""

    name: str
    error: Callable[[np.ndarray], float]
    allowed: float


class Call(NamedTuple):
    """A solver that is ready to be timed. `run` returns an array for each check."""

    run: Callable[..., Any]
    bytes: int | None = None
    settings: Sequence[float] = ()
    """If there are any, `run` takes one. They are in order, from the cheapest to the most exact."""
    start: int = 0
    """Where the search among them starts. A good start only saves trials."""


class Workload(NamedTuple):
    """Each solver is a function that does the untimed set-up, such as compiling.

    "tajax" is the one that ratios are about. Other names that start so are shown beside it, and
    all the rest are its peers.
    """

    checks: Sequence[Check]
    solvers: dict[str, Callable[[], Call]]
    bytes_of_A: int | None = None


class Suite(NamedTuple):
    """Each row is a function of `small`, which asks for tiny sizes, and makes its workload."""

    title: str
    caption: str
    rows: dict[str, Callable[[bool], Workload]]
    cost: str = "seconds"


def on_host(function: Callable, *arguments: Any, **search: Any) -> Callable[[], Call]:
    """A solver that is called as it is."""
    return lambda: Call(partial(function, *arguments), **search)


def jitted(
    function: Callable, *arguments: Any, x64: bool = False, **search: Any
) -> Callable[[], Call]:
    """A solver that is compiled first. 64-bit numbers are on if asked for, or in an argument."""
    x64 |= any(getattr(leaf, "dtype", None) == np.float64 for leaf in jax.tree.leaves(arguments))

    def set_up() -> Call:
        with jax.enable_x64(x64):
            arrays = jax.device_put(arguments)
            program = jax.jit(function)
            compiled = program.lower(*arrays, *search.get("settings", ())[:1]).compile()

        # Not `compiled`, which has a slower dispatch than `jit` if it holds an error check.
        def run(*setting: float) -> Any:
            with jax.enable_x64(x64):
                return program(*arrays, *setting)

        memory = compiled.memory_analysis()
        return Call(run, memory.temp_size_in_bytes + memory.output_size_in_bytes, **search)

    return set_up


def tolerances(guess: float) -> Record:
    """The search of an iterative solver, in steps of half a digit."""
    nearest = min(_TOLERANCES, key=lambda one: abs(math.log(one / guess)))
    return {"settings": _TOLERANCES, "start": _TOLERANCES.index(nearest)}


def measure(workload: Workload, timed: bool = True) -> Record:
    """Every solver's errors and cost. One that raises is recorded as failed."""
    entries, runs = {}, {}
    for name, set_up in workload.solvers.items():
        try:
            runs[name], entries[name] = _try_out(set_up(), workload.checks)
        except Exception as error:  # the other solvers' figures are still worth having
            first_line = str(error).strip().partition("\n")[0]
            entries[name] = {"right": False, "failed": f"{type(error).__name__}: {first_line}"}
    for name, times in (_take_turns(runs) if timed else {}).items():
        entries[name] |= {"seconds": statistics.median(times), "least_seconds": min(times)}
    allowed = {check.name: check.allowed for check in workload.checks}
    return {"allowed": allowed, "bytes_of_A": workload.bytes_of_A, "solvers": entries}


def time_once(run: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds until the result is ready, and the result."""
    start = time.perf_counter()
    result = jax.block_until_ready(run())
    return time.perf_counter() - start, result


def settle() -> None:
    """Wait for the last solver's BLAS threads, which go on spinning and so take a core."""
    for _ in range(30):
        busy = time.process_time()
        time.sleep(0.005)
        if time.process_time() - busy < 0.001:
            return


def _judge(run: Callable[[], Any], checks: Sequence[Check]) -> Record:
    answer = run()
    # A workload that times the compiler answers with the compiled program.
    arrays = jax.tree.leaves(answer() if callable(answer) else answer)
    errors = {}
    with np.errstate(all="ignore"):
        for check, array in zip(checks, arrays, strict=True):
            error = float(check.error(np.asarray(array, float)))
            errors[check.name] = error if math.isfinite(error) else None
    return {"right": not any(is_over(errors[c.name], c.allowed) for c in checks), "errors": errors}


def is_over(error: float | None, allowed: float) -> bool:
    return error is None or error > allowed


def _try_out(call: Call, checks: Sequence[Check]) -> tuple[Callable[[], Any], Record]:
    """The run to time, at the cheapest setting that is right, and how its answer was judged."""
    if not call.settings:
        return call.run, _judge(call.run, checks) | {"bytes": call.bytes}

    def trial(place: int) -> Record:
        setting = call.settings[place]
        entry = _judge(partial(call.run, setting), checks)
        return entry | {"bytes": call.bytes, "setting": setting}

    began, kept = time.perf_counter(), trial(call.start)
    if kept["right"]:
        for place in reversed(range(call.start)):
            if time.perf_counter() - began > _LOOSEN_SECONDS or not (new := trial(place))["right"]:
                break
            kept = new
    else:
        for place in range(call.start + 1, len(call.settings)):
            if kept["right"] or time.perf_counter() - began > _TIGHTEN_SECONDS:
                break
            kept = trial(place)
    return partial(call.run, kept["setting"]), kept


def _take_turns(runs: dict[str, Callable[[], Any]]) -> dict[str, list[float]]:
    """The time of each call. The solvers alternate, so that a drift in speed meets them all."""
    times: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(_ROUNDS):
        for name, run in runs.items():
            if sum(times[name]) < _ENOUGH_SECONDS:
                settle()
                end = time.perf_counter() + _TURN_SECONDS
                times[name].append(time_once(run)[0])
                while time.perf_counter() < end:
                    times[name].append(time_once(run)[0])
    return times
