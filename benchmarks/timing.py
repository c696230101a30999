"""Wall-clock times of compiled calls, and fresh processes for what a warm one would hide."""

import multiprocessing
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, TypeVar

import jax

T = TypeVar("T")

# A call that takes this long is timed once: its noise is small beside it.
SLOW_SECONDS = 1.0
_FEWEST_RUNS, _MOST_RUNS = 3, 1000


def settle() -> None:
    """Wait out the BLAS threads of the last solver, which spin for a while and so take a core."""
    time.sleep(0.1)


def time_once(call: Callable[[], T]) -> tuple[float, T]:
    """The seconds until the result is ready, and the result."""
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def median_time(call: Callable[[], Any], first: float, budget: float = 0.2) -> tuple[float, int]:
    """The median seconds and the count of timed runs, given how long a first run took.

    Runs go on until they fill `budget` seconds. A first run within that is only a warm-up.
    """
    if first >= SLOW_SECONDS:
        return first, 1
    times = [first] if first > budget else []
    while len(times) < _FEWEST_RUNS or (sum(times) < budget and len(times) < _MOST_RUNS):
        times.append(time_once(call)[0])
    return statistics.median(times), len(times)


def compiled(function: Callable[..., T], *arrays: Any) -> Callable[[float], T]:
    """`function(*arrays, tolerance)`, compiled now, with its arrays on the device as arguments."""
    arrays = jax.block_until_ready(jax.device_put(arrays))
    return partial(jax.jit(function).lower(*arrays, 0.0).compile(), *arrays)


def in_fresh_process(function: Callable[..., T], *arguments: Any) -> T:
    """Call a module-level function in a new interpreter."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
