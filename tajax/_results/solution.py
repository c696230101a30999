"""What `solve` returns."""

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int, PyTree

from tajax._results.certificate import Certificate
from tajax._results.status import Status, is_converged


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

    Example:
        >>> import tajax
        >>> solution = tajax.solve([[1.0], [1.0]], [1.0, 3.0])
        >>> print(solution.x.round(3), solution.converged, f"{solution.residual_norm:.3f}")
        [2.] True 1.414
    """

    x: PyTree
    status: Status
    steps: Int[Array, "*k"]
    residual_norm: Float[Array, "*k"]
    certificate: Certificate

    @property
    def converged(self) -> Bool[Array, "*k"]:
        """Whether the status is `SOLVED`, `LEAST_SQUARES` or `ON_BOUNDARY`."""
        return is_converged(self.status.code)
