"""What every method provides."""

import abc
import numbers
from typing import NamedTuple

import equinox as eqx

from tajax._methods.driver import Progress, Task
from tajax._methods.rounding import Rounding
from tajax._methods.system import System

# Room for the factor of a float64 matrix whose short side is 4,700, or all the pivots of 8,100.
DEFAULT_MEMORY_BYTES = 512 * 2**20


class Occasion(NamedTuple):
    """What a method may want to know about a call, beyond its system."""

    solves: int
    """How many solves a new rounding would serve; 0 if this call may not build one."""
    copies: int = 1
    """How many systems run side by side under `vmap`, and share the memory."""


class Method(eqx.Module):
    """A way to choose steps. All its fields are static."""

    @abc.abstractmethod
    def run(
        self, task: Task, progress: Progress, rounding: Rounding | None, occasion: Occasion
    ) -> tuple[Progress, Rounding | None]:
        """Drive `progress` to its end. Return a rounding only if it was made for later solves."""

    def default_max_steps(self, short: int) -> int:
        """The step limit for a matrix whose shorter side is `short`."""
        return 200 + 20 * short

    def prepare(self, system: System) -> Rounding | None:
        """The work on A that any number of solves can share."""
        return None

    @property
    def serves_derivatives(self) -> bool:
        """Whether the method is fast enough for derivative solves."""
        return True


def check_memory_bytes(memory_bytes: int) -> int:
    """`memory_bytes` as a whole number, or an error."""
    if not isinstance(memory_bytes, numbers.Real) or not 0 <= memory_bytes < float("inf"):
        raise ValueError(
            f"memory_bytes is {memory_bytes!r}. Pass a number of bytes, 0 or more, such as 2**30."
        )
    return int(memory_bytes)
