"""The progress bar: a callback from inside the loop to a tqdm bar on the host."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from tajax._blocks.control import max_in_batch
from tajax._blocks.vectors import Scalars
from tajax._methods.driver import Snapshot

# A callback takes as long as several small steps, so after this many only every such step has one.
_STEPS_BETWEEN_REPORTS = 16


class _Bar:
    """The bar of the solve that is running. The first report opens it, and the last closes it."""

    def __init__(self) -> None:
        self.bar: Any = None

    def report(self, steps: Array, residual: Array, *, last: bool = False) -> None:
        from tqdm.auto import tqdm  # slow to import, and seldom needed

        if self.bar is None:
            self.bar = tqdm(desc="tajax", unit=" steps")
        self.bar.set_postfix_str(f"residual {float(residual):.3e}", refresh=False)
        self.bar.update(int(steps) - self.bar.n)
        if last:
            self.bar.close()
            self.bar = None


_BAR = _Bar()


def show_step(log: PyTree, step: Snapshot) -> PyTree:
    """An observer that shows the steps, and the largest residual among the unfinished columns."""
    steps = max_in_batch(step.steps)
    residual = max_in_batch(jnp.where(step.active, step.residual_norm, 0))
    due = (steps < _STEPS_BETWEEN_REPORTS) | (steps % _STEPS_BETWEEN_REPORTS == 0)
    lax.cond(due, lambda: jax.debug.callback(_BAR.report, steps, residual), lambda: None)
    return log


def show_end(steps: Array, residual_norm: Scalars) -> None:
    """Close the bar on the true residual."""
    last = partial(_BAR.report, last=True)
    jax.debug.callback(last, max_in_batch(steps), max_in_batch(residual_norm))
