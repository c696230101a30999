"""What every method provides: to set up for a matrix, and then to compute."""

import abc
import numbers

import equinox as eqx

from tajax._blocks.vectors import Block, Scalars
from tajax._methods.driver import Monitor
from tajax._methods.system import Augmented, Outcome, Sides, System

# Room for the factor of a float64 matrix whose short side is 4,096, or all the pivots of 8,100.
DEFAULT_MEMORY_BYTES = 512 * 2**20


class Method(eqx.Module):
    """A way to choose steps. All its fields are static."""

    def setup(
        self,
        system: System,
        ridge: Scalars | None,
        *,
        sweep: bool = False,
        single_solve: int | None = None,
    ) -> System:
        """The work on A that solves can share. It is not done again for a system that has it.

        Args:
            ridge: one for all right-hand sides, or one for each.
            sweep: whether the solves may also bring any larger ridge.
            single_solve: the number of right-hand sides, if only one solve will follow.
        """
        return system.with_close_norm()

    @abc.abstractmethod
    def compute(self, system: System, sides: Sides, monitor: Monitor) -> Outcome:
        """Minimise ‖Ax − b‖² + ridge ‖x‖², and check the answer on the true residual."""

    @abc.abstractmethod
    def compute_augmented(
        self,
        system: System,
        long: Block | None,
        short: Block | None,
        sides: Sides,
        monitor: Monitor,
    ) -> Augmented:
        """Solve the augmented system, as derivatives need.

        None stands for zeros. `sides` gives only the ridge, the tolerances and what is `wanted`.
        """

    def default_max_steps(self, short: int) -> int:
        """The step limit for a matrix whose shorter side is `short`."""
        return 200 + 20 * short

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
