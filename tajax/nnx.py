"""A least-squares fit as a Flax NNX layer."""

from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Inexact

from tajax._inputs.numbers import read_flag, read_static_limits
from tajax._methods.method import Method
from tajax._regression.options import (
    StaticBounds,
    learnt_ridge,
    read_ridge,
    read_static_bounds,
)
from tajax._regression.regression import Fit, fit_layer
from tajax._results.failure import OnFailure, check_on_failure

try:
    from flax import nnx
except ModuleNotFoundError as error:
    if error.name != "flax":  # it is installed, and its own error says what is wrong
        raise
    raise ImportError(
        'tajax.nnx needs Flax. Install tajax with its "flax" extra, which picks a JAX that Flax '
        "supports, or else `pip install flax`."
    ) from error

__all__ = ["LeastSquares"]


class LeastSquares(nnx.Module):
    """Minimise Σ weightsᵢ ‖featuresᵢ X + intercept − targetsᵢ‖² + ridge ‖X‖², and predict with X.

    It takes the arguments of `tajax.nn.LeastSquares` and computes the same, but a learnt ridge is
    an `nnx.Param`, which NNX's gradients and optimisers see.

    The state is a stored format, the same in every release. A layer that learns its ridge has one
    entry, the scalar parameter `log_ridge`. Any other layer has none.

    Example:
        >>> import tajax
        >>> from flax import nnx
        >>> layer = tajax.nnx.LeastSquares(ridge=2.0, learn_ridge=True)
        >>> support, targets, query = [[-1.0], [1.0]], [0.0, 4.0], [[3.0]]
        >>> print(layer(support, targets, query).round(3))
        [5.]
        >>> gradient = nnx.grad(lambda layer: layer(support, targets, query)[0])(layer)
        >>> print(f"{gradient.log_ridge[...]:.3f}")
        -1.500
    """

    bounds: StaticBounds | None = None  # for a layer that was pickled without any

    def __init__(
        self,
        ridge: ArrayLike = 1.0,
        *,
        learn_ridge: bool = False,
        intercept: bool = True,
        bounds: tuple[ArrayLike, ArrayLike] | None = None,
        method: Method | None = None,
        rtol: float | None = None,
        max_steps: int | None = None,
        on_failure: OnFailure = "raise",
        dtype: DTypeLike | None = None,
    ) -> None:
        check_on_failure(on_failure)
        log_ridge, self.fixed_ridge = read_ridge(ridge, learn_ridge, dtype)
        self.log_ridge = None if log_ridge is None else nnx.Param(log_ridge)
        self.intercept = read_flag(intercept, "intercept")
        self.bounds = nnx.static(read_static_bounds(bounds))
        self.method = nnx.static(method)
        self.rtol, self.max_steps = read_static_limits(rtol, max_steps)
        self.on_failure = on_failure

    @property
    def ridge(self) -> Float[Array, ""] | float:
        """The ridge in use. A learnt one is exp(`log_ridge`), kept from underflow and overflow."""
        if self.log_ridge is None:
            return self.fixed_ridge or 0.0
        return learnt_ridge(self.log_ridge[...])

    def __call__(
        self,
        support_features: Inexact[ArrayLike, "m n"],
        support_targets: Inexact[ArrayLike, "m *k"],
        query_features: Inexact[ArrayLike, "*q n"],
        weights: Float[ArrayLike, " m"] | None = None,
    ) -> Inexact[Array, "..."]:
        """Fit on the support set, and predict the targets of the queries."""
        return self.fit(support_features, support_targets, weights)(query_features)

    def fit(
        self,
        support_features: Inexact[ArrayLike, "m n"],
        support_targets: Inexact[ArrayLike, "m *k"],
        weights: Float[ArrayLike, " m"] | None = None,
    ) -> Fit:
        """`tajax.nn.fit`, with this layer's ridge and settings."""
        return fit_layer(self, support_features, support_targets, weights)
