"""A ridge regression with an intercept: centre, solve, and predict from the centre."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Inexact

from tajax._blocks.entry import as_one_operation, entry_point
from tajax._blocks.meshes import REPLICATED
from tajax._blocks.sizes import underflows
from tajax._blocks.vectors import epsilon, real_dtype, working_dtype
from tajax._calls.assembly import Arguments, solution_specs
from tajax._calls.columns import each_column
from tajax._calls.solve import solve
from tajax._inputs.arrays import as_array
from tajax._inputs.bounds import read_bounds
from tajax._inputs.host_data import check_host_data
from tajax._inputs.matrices import check_weights
from tajax._inputs.numbers import read_flag, read_number, read_static_limits
from tajax._inputs.ridges import read_array_ridge, varies_by_feature
from tajax._inputs.sparse_formats import is_sparse
from tajax._inputs.tables import column_names, in_order_of
from tajax._inputs.underflow import check_no_underflow
from tajax._methods.method import Method
from tajax._objective.centring import centre, centre_features
from tajax._operators.dense import DenseMap
from tajax._results.blame import run_checked
from tajax._results.failure import OnFailure, check_on_failure
from tajax._results.solution import Solution


class Fit(eqx.Module):
    """Predict targets from features, by the map that `tajax.nn.fit` or a layer found.

    Call it on features of shape (..., n).

    Attributes:
        solution: what `tajax.solve` returned. With an intercept, it is that of the centred data.
        centre: a point amid the support features, or 0 without an intercept. Predictions are made
            from there, since `features @ coefficients + intercept` cancels for data far from 0.
        level: the prediction at `centre`.
        columns: the features' names, if they came as a table. A table with just these names is
            matched to them by name, and any other by position.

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
    columns: tuple[Hashable, ...] | None = eqx.field(static=True, default=None)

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

    @as_one_operation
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
        query = in_order_of(self.columns, features, query)
        return _predict(query, self.centre, self.coefficients, self.level)


@as_one_operation
def fit(
    features: Inexact[ArrayLike, "m n"],
    targets: Inexact[ArrayLike, "m *k"],
    weights: Float[ArrayLike, " m"] | None = None,
    *,
    ridge: ArrayLike | None = 1.0,
    intercept: bool = True,
    bounds: tuple[ArrayLike, ArrayLike] | None = None,
    method: Method | None = None,
    rtol: ArrayLike | None = None,
    max_steps: int | None = None,
    on_failure: OnFailure = "raise",
) -> Fit:
    """Minimise Σ weightsᵢ ‖featuresᵢ X + intercept − targetsᵢ‖² + ridge ‖X‖².

    This is what the layers compute, as a pure function for Linen, Haiku and plain JAX. Gradients
    reach the features, the targets, the weights and the ridge.

    Args:
        features: an array or a table of shape (m, n).
        targets: of shape (m,) or (m, k).
        weights: 0 or more, of shape (m,) or shaped like the targets. A weight of 0 masks its row
            or its target, even if that holds NaN. If all are 0, so is every prediction.
        ridge: 0 or more, and it may be traced. It broadcasts against X, so the shape (k,) is one
            for each target, and (n, 1), or (n,) with one target, one for each feature.
        intercept: fit a constant term, which the ridge does not penalise. It is static.
        bounds: `(lower, upper)` on X, each a scalar or of shape (n,). They may be traced, and get
            gradients. The intercept stays free.
        method, rtol, max_steps, on_failure: as for `tajax.solve`.

    Example:
        >>> import jax, tajax
        >>> def predict(ridge):
        ...     return tajax.nn.fit([[-1.0], [1.0]], [0.0, 4.0], ridge=ridge)([3.0])
        >>> print(f"{predict(2.0):.3f} {jax.grad(predict)(2.0):.3f}")
        5.000 -0.750
    """
    settings = {"method": method, "rtol": rtol, "max_steps": max_steps, "on_failure": on_failure}
    data = {"features": features, "targets": targets}
    return _fit(data, weights, ridge, read_flag(intercept, "intercept"), bounds, settings)


@as_one_operation
def fit_layer(layer: Any, features: Any, targets: Any, weights: Any) -> Fit:
    """`fit`, with the settings of a layer, and its names for the arguments."""
    settings = {
        name: getattr(layer, name) for name in ("method", "rtol", "max_steps", "on_failure")
    }
    data = {"support_features": features, "support_targets": targets}
    return _fit(data, weights, layer.ridge, layer.intercept, layer.bounds, settings)


def _fit(
    data: dict[str, Any],
    weights: Any,
    ridge: Any,
    intercept: bool,
    bounds: Any,
    settings: dict[str, Any],
) -> Fit:
    features, targets, weights = _read_data(data, weights)
    ridge = (
        None if ridge is None else read_array_ridge(ridge, (features.shape[1], *targets.shape[1:]))
    )
    if isinstance(ridge, np.ndarray) and not ridge.ndim and ridge == 0:
        ridge = None
    check_host_data(data, features, targets, weights, ridge, settings["on_failure"])
    check_on_failure(on_failure := settings.pop("on_failure"))
    rtol = None if settings["rtol"] is None else read_number(settings["rtol"], "rtol")
    bounds = None if bounds is None else read_bounds(bounds)
    arrays = features, targets, weights, bounds, ridge, rtol
    static = intercept, settings["method"], read_static_limits(None, settings["max_steps"])[1]
    found = run_checked(
        lambda mode: _fitted(*arrays, *static, mode),
        lambda fit: fit.solution.status.code,
        on_failure,
        "tajax.nn.fit",
        dict(zip((*data, "weights", "bounds", "ridge", "rtol"), arrays, strict=True)),
    )
    names = column_names(next(iter(data.values())))
    return found if names is None else replace(found, columns=names)


def _fit_specs(features: Array, targets: Array, weights: Any, bounds: Any, *_: Any) -> Fit:
    solution = solution_specs(Arguments(DenseMap(features), targets, None, None, bounds=bounds))  # type: ignore[arg-type]
    return Fit(solution, REPLICATED, solution.steps)  # type: ignore[arg-type]


@entry_point(_fit_specs)
def _fitted(
    features: Array,
    targets: Array,
    weights: Array | None,
    bounds: tuple[Array, Array] | None,
    ridge: Array | None,
    rtol: Array | None,
    intercept: bool,
    method: Method | None,
    max_steps: int | None,
    on_failure: OnFailure,
) -> Fit:
    dtype = working_dtype(features.dtype, targets.dtype)
    eps = epsilon(features.dtype) if jnp.issubdtype(features.dtype, jnp.inexact) else 0
    given, features, targets = features, features.astype(dtype), targets.astype(dtype)
    options: dict[str, Any] = {
        "ridge": ridge,
        "weights": weights,
        "rtol": rtol,
        "max_steps": max_steps,
    }
    options |= {"bounds": bounds, "method": method, "on_failure": on_failure}
    if not intercept:
        no_level = jnp.zeros_like(targets, shape=targets.shape[1:])
        no_centre = jnp.zeros_like(features, shape=features.shape[1:])
        return Fit(solve(features, targets, **options), no_centre, no_level)

    real = real_dtype(dtype)
    counts = None if weights is None else weights.astype(real)
    if counts is not None and counts.ndim == 2:  # each target has a centre of its own

        def column(targets: Array, weights: Array, ridge: Array | None) -> Fit:
            settings = rtol, intercept, method, max_steps, on_failure
            return _fitted(given, targets, weights, bounds, ridge, *settings)

        ridges = (
            None
            if ridge is None
            else jnp.broadcast_to(ridge, (*ridge.shape[:-1], targets.shape[1]))
        )
        fits = each_column(
            column,
            (targets, counts, ridges),
            DenseMap(features),
            method,
            varies_by_feature(ridge, targets),
        )
        is_sound = jnp.isfinite(fits.centre).all(axis=0) & counts.any(axis=0)
        middle = centre(fits.centre.T, is_sound.astype(real)).centre
        level = fits.level + jnp.sum((middle[:, None] - fits.centre) * fits.coefficients, axis=0)
        return Fit(fits.solution, middle, level)

    least = jnp.zeros((), real) if ridge is None else jnp.min(ridge.astype(real), initial=jnp.inf)
    (A, cleaned), b = centre_features(features, counts, least, eps), centre(targets, counts)
    # Centring would make zeros of data that is too small. As it came, it fails the solve.
    solution = solve(
        jnp.where(underflows(features, in_matrix=True), features, A.rows),
        jnp.where(underflows(targets, in_matrix=False)[None], targets, b.rows),
        **options,
    )
    x = solution.x
    # One ridge can make x stray from the row space. Bounds or several may rightly hold it outside.
    may_stray = ridge is not None and bounds is None and not varies_by_feature(ridge, targets)
    if cleaned is not None and may_stray:
        x = cleaned.in_row_space(x)
    level = b.centre + (b.offset - jnp.matmul(A.offset, x, precision="highest"))
    return Fit(eqx.tree_at(lambda solution: solution.x, solution, x), A.centre, level)


def _read_data(data: dict[str, Any], weights: Any) -> tuple[Any, Any, Any]:
    """Features, targets and weights as arrays that agree in shape. Host data stays on the host."""
    features_name, targets_name = data
    if is_sparse(data[features_name]):
        raise TypeError(
            f"{features_name} is sparse, but a fit centres its features, which makes them dense. "
            "Append a column of ones, and call tajax.solve with a ridge for each feature that is 0 "
            f"for that column. Or pass {features_name} as a dense array."
        )
    features, targets = (as_array(value, name) for name, value in data.items())
    if features.ndim != 2:
        raise ValueError(
            f"{features_name} has the shape {features.shape}. Give it the shape (m, n), with a "
            "row for each sample, and use jax.vmap for a batch of fits."
        )
    m = len(features)
    if targets.ndim not in (1, 2) or len(targets) != m:
        raise ValueError(
            f"{targets_name} has the shape {targets.shape}, but {features_name} has {m} rows. "
            f"Give it the shape ({m},) or ({m}, k)."
        )
    if weights is not None:
        weights = read_number(weights, "weights", may_be_array=True)
        check_weights(weights, targets)
    check_no_underflow(features, features_name)
    check_no_underflow(targets, targets_name, by_column=True)
    return features, targets, weights


@jax.jit
def _predict(query: Array, centre: Array, coefficients: Array, level: Array) -> Array:
    dtype = working_dtype(query.dtype, coefficients.dtype)
    leading = range(query.ndim - 1)
    moved = query.astype(dtype) - jnp.expand_dims(centre.astype(dtype), leading)
    change = jnp.tensordot(moved, coefficients.astype(dtype), axes=1, precision="highest")
    return change + jnp.expand_dims(level.astype(dtype), leading)
