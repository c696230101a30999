"""A least-squares fit, as an Equinox layer and as a function."""

import equinox as eqx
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
from tajax._regression.regression import Fit, fit, fit_layer
from tajax._results.failure import OnFailure, check_on_failure

__all__ = ["Fit", "LeastSquares", "fit"]


class LeastSquares(eqx.Module):
    """Minimise Σ weightsᵢ ‖featuresᵢ X + intercept − targetsᵢ‖² + ridge ‖X‖², and predict with X.

    Each call fits anew on its support set, and applies the fit to its queries. Gradients reach the
    features, the targets, the weights and a learnt ridge. The objective and the defaults are those
    of scikit-learn's `Ridge`. With a ridge of 0, X has the least norm, whatever the rank.

    This is an Equinox module, and Flax does not train its ridge. In an NNX model use
    `tajax.nnx.LeastSquares`, and with Linen or Haiku call `tajax.nn.fit`.

    The leaves are a stored format, the same in every release. A layer that learns its ridge has
    one, the scalar `log_ridge`. Any other layer has none.

    Args:
        ridge: the penalty, 0 or more. If it is learnt, its first value, above 0.
        learn_ridge: train the ridge, through its logarithm, so that it stays positive. A fixed
            ridge is static: neither a gradient nor weight decay can move it.
        intercept: fit a constant term, which the ridge does not penalise.
        bounds: `(lower, upper)` on X, each a scalar or of shape (n,). They are static, and the
            intercept stays free.
        method, rtol, max_steps, on_failure: as for `tajax.solve`. All are static.
        dtype: that of `log_ridge`; by default JAX's default float. The data set that of the fit.

    Example:
        >>> import equinox as eqx, tajax
        >>> layer = tajax.nn.LeastSquares(ridge=2.0, learn_ridge=True)
        >>> support, targets, query = [[-1.0], [1.0]], [0.0, 4.0], [[3.0]]
        >>> print(layer(support, targets, query).round(3))
        [5.]
        >>> gradient = eqx.filter_grad(lambda layer: layer(support, targets, query)[0])(layer)
        >>> print(f"{gradient.log_ridge:.3f}")
        -1.500
    """

    log_ridge: Float[Array, ""] | None
    fixed_ridge: float | None = eqx.field(static=True)
    intercept: bool = eqx.field(static=True)
    method: Method | None = eqx.field(static=True)
    rtol: float | None = eqx.field(static=True)
    max_steps: int | None = eqx.field(static=True)
    on_failure: OnFailure = eqx.field(static=True)
    bounds: StaticBounds | None = eqx.field(static=True, default=None)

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
        self.log_ridge, self.fixed_ridge = read_ridge(ridge, learn_ridge, dtype)
        self.intercept = read_flag(intercept, "intercept")
        self.bounds = read_static_bounds(bounds)
        self.method = method
        self.rtol, self.max_steps = read_static_limits(rtol, max_steps)
        self.on_failure = on_failure

    @property
    def ridge(self) -> Float[Array, ""] | float:
        """The ridge in use. A learnt one is exp(`log_ridge`), kept from underflow and overflow."""
        if self.log_ridge is None:
            return self.fixed_ridge or 0.0
        return learnt_ridge(self.log_ridge)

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
        """Find the coefficients and the intercept, with the `Solution` behind them.

        Args:
            support_features: of shape (m, n).
            support_targets: of shape (m,) or (m, k).
            weights: of shape (m,), 0 or more. A row of weight 0 is masked, even if it holds NaN.
                If all are 0, so is every prediction.

        Example:
            >>> import tajax
            >>> features, targets = [[0.0], [2.0], [float("nan")]], [1.0, 2.0, float("nan")]
            >>> fit = tajax.nn.LeastSquares(ridge=0.0).fit(features, targets, weights=[1, 1, 0])
            >>> print(fit.coefficients.round(3), f"{fit.intercept:.3f}")
            [0.5] 1.000
        """
        return fit_layer(self, support_features, support_targets, weights)
