"""The problem that is differentiated, and the static plan for solving it."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from tajax._blocks.vectors import Block, Scalar, Scalars
from tajax._methods.driver import Monitor
from tajax._methods.method import Method
from tajax._methods.system import System
from tajax._operators.linear_map import LinearMap
from tajax._results.failure import OnFailure


class Plan(NamedTuple):
    """How to solve a problem, and its derivatives. All of it is static."""

    method: Method
    monitor: Monitor
    derivative_method: Method
    derivative_monitor: Monitor
    on_failure: OnFailure
    wants_all_digits: bool = False
    """As for a `System`."""

    def for_derivatives(self) -> "Plan":
        """The plan of a solve that only a derivative needs."""
        return self._replace(method=self.derivative_method, monitor=self.derivative_monitor)


class Problem(eqx.Module):
    """Minimise Σ weights |sqrt_scale² A x − b|² + ridge ‖x‖², and among the minimisers ‖x − x0‖.

    That is the scaled problem, which `scaling.py` makes. But b and x0 are still in the user's
    units, as is the answer: their scale depends on b, in which x has to stay linear.

    Derivatives flow through the first five fields. The others are constants.
    """

    A: LinearMap
    b: Block
    x0: Block | None
    weights: Float[Array, " m"] | None
    ridge: Scalars | None
    """One for all right-hand sides, or one for each."""

    system: System
    """√weights sqrt_scale² A, laid out for speed."""
    unweighted: LinearMap
    """sqrt_scale² A, laid out likewise."""
    sqrt_scale: Scalar
    """The square root of the power of two that A is multiplied by, which may be out of range."""
    weight_unit: Scalar
    """What the square roots of the weights were divided by."""
    start: Block | None
    """Where to begin. It must lead to the same minimiser as x0."""
    rtol: Scalar
    atol: Scalar | Scalars
    fault: Int[Array, "#k"]
    """0, or which argument holds a value that it may not, as `faults.py` numbers them."""

    @property
    def valid(self) -> Bool[Array, "#k"]:
        """Whether no argument is at fault."""
        return self.fault == 0

    @property
    def root_weights(self) -> Float[Array, " m"] | None:
        """√weights. It has no derivative at 0, so nothing that is differentiated holds it."""
        return None if self.weights is None else jnp.sqrt(lax.stop_gradient(self.weights))
