"""What `solve` returns."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from tajax._results.certificate import Certificate
from tajax._results.status import Status, is_converged

# A printed array of more entries than this shows only a few at each end.
_MOST_PRINTED = 8
_EDGE = 2


class Solution(eqx.Module):
    """The answer of `solve`, and the evidence for it.

    With k right-hand sides, every field but `x` and `certificate.direction` has the shape (k,).

    Attributes:
        x: the minimiser, of shape (n,) or (n, k); for an `Operator`, a pytree like `x_like`.
        status: how the solve ended.
        steps: the steps that it took.
        residual_norm: the true ‖√weights (b − Ax)‖. Its derivative is 0 where it is at rounding
            level, since the norm has none at 0.
        certificate: a lower bound on the norm of any exact solution, with its proof.
        rank: how many directions of the weighted A the solve kept. A ridge above the cutoff
            keeps all min(m, n). It is −1 where the solve built no factor.
        condition: the condition number over those directions, within a factor of 10, once a tall
            A's columns or a wide A's rows have length 1. The data fixes about
            log₁₀(1 / (eps × condition)) digits of x. Where `rank` is −1, it is a lower estimate for
            A as it stands.

    Example:
        >>> import tajax
        >>> solution = tajax.solve([[1.0], [1.0]], [1.0, 3.0])
        >>> print(solution.x.round(3), solution.converged, f"{solution.residual_norm:.3f}")
        [2.] True 1.414
        >>> print(solution)
        Solution(status=LEAST_SQUARES, x=[2], residual_norm=1.414, rank=1, condition=1, steps=1)
    """

    x: PyTree
    status: Status
    steps: Int[Array, "*k"]
    residual_norm: Float[Array, "*k"]
    certificate: Certificate
    rank: Int[Array, "*k"] = eqx.field(default_factory=lambda: np.array(-1, np.int32))
    condition: Float[Array, "*k"] = eqx.field(default_factory=lambda: np.array(1, np.float32))

    @property
    def converged(self) -> Bool[Array, "*k"]:
        """Whether the status is `SOLVED`, `LEAST_SQUARES` or `ON_BOUNDARY`."""
        return is_converged(self.status.code)

    def __repr__(self) -> str:
        shown = ("x", "residual_norm", "rank", "condition", "steps")
        fields = (f"{name}={jax.tree.map(_Brief, getattr(self, name))}" for name in shown)
        with np.printoptions(threshold=_MOST_PRINTED, edgeitems=_EDGE):
            return f"Solution(status={self.status}, {', '.join(fields)})"


class _Brief:
    """An array that prints on one line, to four digits. One with no values prints as it is."""

    def __init__(self, array: Any) -> None:
        self.array = array

    def __repr__(self) -> str:
        readable = isinstance(self.array, np.ndarray | jax.Array)
        if not readable or isinstance(self.array, jax.core.Tracer):
            return str(self.array)
        if not getattr(self.array, "is_fully_addressable", True):
            return repr(self.array)
        digits = {"float_kind": "{:.4g}".format, "complex_kind": "{:.4g}".format}
        return " ".join(np.array2string(jax.device_get(self.array), formatter=digits).split())  # type: ignore[arg-type]
