"""A ridge regression with an intercept: centre, solve, and predict from the centre."""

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
from tajax._blocks.vectors import epsilon, ratio, real_dtype, working_dtype
from tajax._calls.solve import solution_specs, solve
from tajax._inputs.arrays import as_array
from tajax._inputs.bounds import read_bounds
from tajax._inputs.host_data import check_host_data
from tajax._inputs.numbers import read_number, read_static_limits
from tajax._inputs.underflow import check_no_underflow
from tajax._methods.method import Method
from tajax._operators.dense import DenseMap
from tajax._regression.centring import Centred, centre, shares_of
from tajax._regression.noise import Cleaned, remove_noise
from tajax._regression.options import read_flag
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
        weights: of shape (m,), 0 or more. A row of weight 0 is masked, even if it holds NaN.
            If all are 0, so is every prediction.
        ridge: a scalar, 0 or more, which may be traced. At 0, X has the least norm.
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
    ridge = None if ridge is None else read_number(ridge, "ridge")
    if isinstance(ridge, np.ndarray) and ridge == 0:
        ridge = None
    check_host_data(data, features, targets, weights, ridge, settings["on_failure"])
    check_on_failure(on_failure := settings.pop("on_failure"))
    rtol = None if settings["rtol"] is None else read_number(settings["rtol"], "rtol")
    bounds = None if bounds is None else read_bounds(bounds)
    arrays = features, targets, weights, bounds, ridge, rtol
    static = intercept, settings["method"], read_static_limits(None, settings["max_steps"])[1]
    return run_checked(
        lambda mode: _fitted(*arrays, *static, mode),
        lambda fit: fit.solution.status.code,
        on_failure,
        "tajax.nn.fit",
        dict(zip((*data, "weights", "bounds", "ridge", "rtol"), arrays, strict=True)),
    )


def _fit_specs(features: Array, targets: Array, weights: Any, bounds: Any, *_: Any) -> Fit:
    solution = solution_specs(DenseMap(features), None, targets, None, weights, bounds)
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
    features, targets = features.astype(dtype), targets.astype(dtype)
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

    A, b, cleaned = _centre_both(features, targets, weights, ridge, max(eps, epsilon(dtype)))
    # Centring would make zeros of data that is too small. As it came, it fails the solve.
    solution = solve(
        jnp.where(underflows(features, in_matrix=True), features, A.rows),
        jnp.where(underflows(targets, in_matrix=False), targets, b.rows),
        **options,
    )
    x = solution.x
    # A ridge can make x stray from the row space, but bounds may rightly hold it outside.
    if cleaned is not None and ridge is not None and bounds is None:
        x = cleaned.in_row_space(x)
    level = b.centre + (b.offset - jnp.matmul(A.offset, x, precision="highest"))
    return Fit(eqx.tree_at(lambda solution: solution.x, solution, x), A.centre, level)


def _read_data(data: dict[str, Any], weights: Any) -> tuple[Any, Any, Any]:
    """Features, targets and weights as arrays that agree in shape. Host data stays on the host."""
    features_name, targets_name = data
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
        if weights.shape != (m,):
            raise ValueError(f"weights has the shape {weights.shape}. Give it the shape ({m},).")
    check_no_underflow(features, features_name)
    check_no_underflow(targets, targets_name, by_column=True)
    return features, targets, weights


def _centre_both(
    features: Array, targets: Array, weights: Array | None, ridge: Array | None, eps: float
) -> tuple[Centred, Centred, Cleaned | None]:
    real = real_dtype(features.dtype)
    weights = jnp.ones(len(features), real) if weights is None else weights.astype(real)
    A, b = centre(features, weights), centre(targets, weights)
    if features.size == 0:
        return A, b, None
    ridge = jnp.zeros((), real) if ridge is None else ratio(ridge.astype(real), weights.sum())
    cleaned = remove_noise(A.rows, A.centre, shares_of(weights), ridge, eps=eps)
    return A._replace(rows=cleaned.features), b, cleaned


@jax.jit
def _predict(query: Array, centre: Array, coefficients: Array, level: Array) -> Array:
    dtype = working_dtype(query.dtype, coefficients.dtype)
    leading = range(query.ndim - 1)
    moved = query.astype(dtype) - jnp.expand_dims(centre.astype(dtype), leading)
    change = jnp.tensordot(moved, coefficients.astype(dtype), axes=1, precision="highest")
    return change + jnp.expand_dims(level.astype(dtype), leading)
