"""A least-squares fit as an Equinox layer."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Inexact

from tajax._blocks.vectors import power_of_two, ratio, real_dtype, working_dtype
from tajax._calls.solve import solve
from tajax._inputs.arrays import as_array
from tajax._inputs.numbers import read_number, read_steps
from tajax._methods.method import Method
from tajax._operators.linear_map import without_garbage
from tajax._results.failure import OnFailure, check_on_failure
from tajax._results.solution import Solution

__all__ = ["Fit", "LeastSquares"]


class Fit(eqx.Module):
    """Predict targets from features, by the map that `LeastSquares.fit` found.

    Call it on features of shape (..., n).

    Attributes:
        solution: what `tajax.solve` returned. With an intercept, it is that of the centred data.
        centre: a point amid the support features, or 0 without an intercept. Predictions are made
            from there, since `features @ coefficients + intercept` cancels for data far from 0.
        level: the prediction at `centre`.

    Example:
        >>> import tajax
        >>> fit = tajax.nn.LeastSquares(ridge=0.0).fit([[0.0], [1.0], [2.0]], [1.0, 3.0, 5.0])
        >>> print(fit.coefficients.round(3), f"{fit.intercept:.3f}", fit.solution.status)
        [2.] 1.000 SOLVED
        >>> print(f"{fit([3.0]):.3f}")
        7.000
    """

    solution: Solution
    centre: Inexact[Array, " n"]
    level: Inexact[Array, "*k"]

    @property
    def coefficients(self) -> Inexact[Array, "n *k"]:
        """The slopes: the transpose of scikit-learn's `coef_`."""
        return self.solution.x

    @property
    def intercept(self) -> Inexact[Array, "*k"]:
        """The prediction at 0, also for each fit of a batch that `vmap` returned."""
        batch = tuple(range(self.centre.ndim - 1))
        axes = ((len(batch),), (len(batch),)), (batch, batch)
        return self.level - lax.dot_general(self.centre, self.coefficients, axes, "highest")

    def __call__(self, features: Inexact[ArrayLike, "*q n"]) -> Inexact[Array, "..."]:
        """The predictions, of shape (...,) or (..., k)."""
        if self.centre.ndim > 1:
            raise ValueError(
                f"This is a batch of fits, of shape {self.centre.shape[:-1]}. Call it under "
                "jax.vmap, as in jax.vmap(lambda fit, query: fit(query))(fits, queries)."
            )
        query, n = as_array(features, "query_features"), len(self.centre)
        if query.shape[-1:] != (n,):
            raise ValueError(
                f"query_features has the shape {query.shape}, but the fit has {n} features. "
                f"Give it the shape (q, {n})."
            )
        return _predict(query, self.centre, self.coefficients, self.level)


class LeastSquares(eqx.Module):
    """Minimise Σ weightsᵢ ‖featuresᵢ X + intercept − targetsᵢ‖² + ridge ‖X‖², and predict with X.

    Each call fits anew on its support set, and applies the fit to its queries. Gradients reach the
    features, the targets, the weights and a learnt ridge. The objective and the defaults are those
    of scikit-learn's `Ridge`. With a ridge of 0, X has the least norm, whatever the rank.

    The leaves are a stored format, the same in every release. A layer that learns its ridge has
    one, the scalar `log_ridge`. Any other layer has none.

    Args:
        ridge: the penalty, 0 or more. If it is learnt, its first value, above 0.
        learn_ridge: train the ridge, through its logarithm, so that it stays positive. A fixed
            ridge is static: neither a gradient nor weight decay can move it.
        intercept: fit a constant term, which the ridge does not penalise.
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

    def __init__(
        self,
        ridge: ArrayLike = 1.0,
        *,
        learn_ridge: bool = False,
        intercept: bool = True,
        method: Method | None = None,
        rtol: float | None = None,
        max_steps: int | None = None,
        on_failure: OnFailure = "raise",
        dtype: DTypeLike | None = None,
    ) -> None:
        check_on_failure(on_failure)
        for name, flag in (("learn_ridge", learn_ridge), ("intercept", intercept)):
            if not isinstance(flag, bool):
                raise TypeError(f"{name} is {flag!r}. Pass True or False.")
        self.log_ridge = _logarithm(ridge, dtype) if learn_ridge else None
        self.fixed_ridge = None if learn_ridge else _static_number(ridge, "ridge")
        self.intercept = intercept
        self.method = method
        self.rtol = None if rtol is None else _static_number(rtol, "rtol")
        self.max_steps = None if max_steps is None else read_steps(max_steps, "max_steps")
        self.on_failure = on_failure

    @property
    def ridge(self) -> Float[Array, ""] | float:
        """The ridge in use. A learnt one is exp(`log_ridge`), kept from underflow and overflow."""
        if self.log_ridge is None:
            return self.fixed_ridge or 0.0
        log_ridge = self.log_ridge.astype(working_dtype(self.log_ridge.dtype))
        limit = math.floor(-math.log(jnp.finfo(log_ridge.dtype).tiny))
        return jnp.exp(jnp.clip(log_ridge, -limit, limit))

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
        features, targets, weights = _read_support(support_features, support_targets, weights)
        if self.intercept:
            features, centre, offset = _centred(features, weights)
            targets, target_centre, target_offset = _centred(targets, weights)
        solution = solve(
            features,
            targets,
            method=self.method,
            rtol=self.rtol,
            max_steps=self.max_steps,
            ridge=None if self.fixed_ridge == 0 else self.ridge,
            weights=weights,
            on_failure=self.on_failure,
        )
        if not self.intercept:
            no_level = jnp.zeros_like(targets, shape=targets.shape[1:])
            return Fit(solution, jnp.zeros_like(features, shape=features.shape[1:]), no_level)
        correction = target_offset - jnp.matmul(offset, solution.x, precision="highest")
        return Fit(solution, centre, target_centre + correction)


def _static_number(value: Any, name: str) -> float:
    value = read_number(value, name)
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"{name} is traced, but the layer keeps it static. Pass a Python number, or call "
            "tajax.solve. A ridge may also be traced with learn_ridge=True."
        )
    return float(value)


def _logarithm(ridge: Any, dtype: DTypeLike | None) -> Float[Array, ""]:
    dtype = jnp.result_type(float) if dtype is None else dtype
    if not jnp.issubdtype(dtype, jnp.floating):
        raise TypeError(f"dtype is {jnp.dtype(dtype)}. Pass a real floating-point dtype.")
    ridge = read_number(ridge, "ridge")
    if isinstance(ridge, jax.core.Tracer):
        return jnp.log(ridge).astype(dtype)  # type: ignore[arg-type]
    if ridge == 0:
        raise ValueError("ridge is 0, but a learnt ridge is positive. Start it above 0.")
    return jnp.asarray(math.log(ridge), dtype)


def _read_support(features: Any, targets: Any, weights: Any) -> tuple[Array, Array, Any]:
    """The support set in one inexact dtype. Weights that are known stay so."""
    features, targets = as_array(features, "support_features"), as_array(targets, "support_targets")
    if features.ndim != 2:
        raise ValueError(
            f"support_features has the shape {features.shape}. Give it the shape (m, n), with a "
            "row for each sample, and use jax.vmap for a batch of support sets."
        )
    m = len(features)
    if targets.ndim not in (1, 2) or len(targets) != m:
        raise ValueError(
            f"support_targets has the shape {targets.shape}, but support_features has {m} rows. "
            f"Give it the shape ({m},) or ({m}, k)."
        )
    if weights is not None:
        weights = read_number(weights, "weights", may_be_array=True)
        if weights.shape != (m,):
            raise ValueError(f"weights has the shape {weights.shape}. Give it the shape ({m},).")
    dtype = working_dtype(features.dtype, targets.dtype)
    return jnp.asarray(features, dtype), jnp.asarray(targets, dtype), weights


@jax.jit
def _centred(
    rows: Inexact[Array, "m *n"], weights: Float[Array, " m"] | None
) -> tuple[Inexact[Array, "m *n"], Inexact[Array, "*n"], Inexact[Array, "*n"]]:
    """The rows less their weighted mean, and that mean as a constant plus a small offset.

    Subtracting a rounded mean leaves a constant column of noise, which a fit with no ridge would
    take for a feature. So the first mean is taken from one of the rows, which makes it exact for a
    constant column, and a second mean removes its rounding from the others.
    """
    real = real_dtype(rows.dtype)
    weights = jnp.ones(len(rows), real) if weights is None else weights.astype(real)
    scaled = weights / power_of_two(jnp.max(lax.stop_gradient(weights), initial=0))
    shares = jnp.expand_dims(ratio(scaled, scaled.sum()), range(1, rows.ndim))
    rows = without_garbage(rows, (weights == 0).reshape(shares.shape))

    def mean(values: Array) -> Array:
        return jnp.sum(shares.astype(rows.dtype) * values, axis=0)

    anchor = jnp.zeros(rows.shape[1:], rows.dtype)
    if len(rows):
        anchor = jnp.where(jnp.any(weights > 0), rows[jnp.argmax(weights)], anchor)
    centre = lax.stop_gradient(anchor + mean(rows - anchor[None]))
    offset = mean(rows - centre[None])
    return (rows - centre[None]) - offset[None], centre, offset


@jax.jit
def _predict(query: Array, centre: Array, coefficients: Array, level: Array) -> Array:
    dtype = working_dtype(query.dtype, coefficients.dtype)
    leading = range(query.ndim - 1)
    moved = query.astype(dtype) - jnp.expand_dims(centre.astype(dtype), leading)
    change = jnp.tensordot(moved, coefficients.astype(dtype), axes=1, precision="highest")
    return change + jnp.expand_dims(level.astype(dtype), leading)
