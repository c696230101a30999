"""Many problems on one matrix: a path of ridges, a radius, and leave-one-out residuals."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array, lax
from sklearn.linear_model import RidgeCV

import tajax
from benchmarks.references import ALLOWED, norm
from benchmarks.suites.dense import real
from benchmarks.workload import Check, Suite, Workload, jitted, on_host

_PATH = np.geomspace(1e-3, 1e3, 32, dtype=np.float32)
_RADIUS = 1.0
# Newton's method on the secular equation converges in about ten steps. Each is nearly free.
_NEWTON_STEPS = 30

# A factor is AV, V and the squared singular values, for A's right singular vectors V.
Factor = Callable[[Array], tuple[Array, Array, Array]]


def _svd(A: Array) -> tuple[Array, Array, Array]:
    left, values, right = jnp.linalg.svd(A, full_matrices=False)
    # Rounding errors stand where dead columns have zeros, and a small ridge would amplify them.
    values = jnp.where(values > 10 * jnp.finfo(A.dtype).eps * values[0], values, 0)
    return left * values, right.T, values**2


def _eigh(A: Array) -> tuple[Array, Array, Array]:
    squares, right = jnp.linalg.eigh(A.T @ A)
    return A @ right, right, squares.clip(min=0)


def _fit(factor: Factor, A: Array, b: Array, ridges: Array) -> Array:
    """`ridges` is broadcast against x."""
    image, right, squares = factor(A)
    return right @ (image.T @ b / (squares[:, None] + ridges))


def _fit_in_ball(factor: Factor, A: Array, b: Array) -> Array:
    image, right, squares = factor(A)
    projected, squares = image.T @ b, squares[:, None]
    least = jnp.finfo(A.dtype).eps ** 2 * squares.max()

    def newton(_: int, ridge: Array) -> Array:
        terms = (projected / (squares + ridge)) ** 2
        square, slope = terms.sum(0), (terms / (squares + ridge)).sum(0)
        return (ridge + (jnp.sqrt(square) / _RADIUS - 1) * square / slope).clip(min=least)

    ridge = lax.fori_loop(0, _NEWTON_STEPS, newton, jnp.full((1, b.shape[1]), least))
    return right @ (projected / (squares + ridge))


def _left_out(factor: Factor, A: Array, b: Array, ridges: Array) -> Array:
    image, _, squares = factor(A)
    inverses = 1 / (squares[:, None] + ridges)
    return (b - image @ (inverses * (image.T @ b))) / (1 - image**2 @ inverses)


def _ridge_cv(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    model = RidgeCV(_PATH.astype(float), fit_intercept=False, store_cv_results=True).fit(A, b)
    return np.sqrt(model.cv_results_).reshape(*b.shape, -1).transpose(2, 0, 1)


def _by_hand(function: Callable, *arguments: np.ndarray) -> dict:
    factors = {"one SVD": _svd, "normal eigh": _eigh}
    return {name: jitted(partial(function, one), *arguments) for name, one in factors.items()}


def _worst(name: str, expected: np.ndarray, view: Callable = np.asarray) -> list[Check]:
    """The largest relative error along the first axis, so that no small answer is overlooked."""

    def error(found: np.ndarray) -> float:
        pairs = zip(view(found), view(expected), strict=True)
        return np.max([norm(one - true) / norm(true) for one, true in pairs])

    return [Check(name, error, ALLOWED[np.dtype(np.float32)])]


def _exact(A: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, ...]:
    """U, the singular values as a column, V and Uᵀb."""
    left, values, right = np.linalg.svd(A.astype(float), full_matrices=False)
    return left, values[:, None], right.T, left.T @ b


def _path(small: bool) -> Workload:
    A, b = real("ReLU features", small)
    _, values, right, projected = _exact(A, b)
    ridges = _PATH[:, None, None]
    path = jax.vmap(lambda A, b, ridge: tajax.solve(A, b, ridge=ridge).x, (None, None, 0))
    return Workload(
        _worst("x", right @ (values * projected / (values**2 + ridges))),
        {"tajax": jitted(path, A, b, _PATH)} | _by_hand(_fit, A, b, ridges),
    )


def _per_column(small: bool) -> Workload:
    A, b = real("ReLU features", small)
    _, values, right, projected = _exact(A, b)
    ridges = np.geomspace(_PATH[0], _PATH[-1], b.shape[1], dtype=np.float32)
    own = jitted(lambda A, b, ridges: tajax.solve(A, b, ridge=ridges).x, A, b, ridges)
    return Workload(
        _worst("x", right @ (values * projected / (values**2 + ridges)), np.transpose),
        {"tajax": own} | _by_hand(_fit, A, b, ridges[None]),
    )


def _radius(small: bool) -> Workload:
    A, b = real("ReLU features", small)
    _, values, right, projected = _exact(A, b)

    def in_ball(column: np.ndarray) -> np.ndarray:
        def fit(log_ridge: float) -> np.ndarray:
            return values[:, 0] * column / (values[:, 0] ** 2 + np.exp(log_ridge))

        low, high = np.log(values[0, 0] ** 2) + np.array([-35, 35])
        if norm(fit(low)) <= _RADIUS:
            return fit(low)
        return fit(scipy.optimize.brentq(lambda at: norm(fit(at)) - _RADIUS, low, high))

    own = jitted(lambda A, b: tajax.solve(A, b, radius=_RADIUS).x, A, b)
    return Workload(
        _worst("x", right @ np.apply_along_axis(in_ball, 0, projected), np.transpose),
        {"tajax": own} | _by_hand(_fit_in_ball, A, b),
    )


def _leave_one_out(small: bool) -> Workload:
    A, b = real("ReLU features", small)
    left, values, _, projected = _exact(A, b)
    ridges = _PATH[:, None, None]
    kept = values**2 / (values**2 + ridges)
    own = jax.vmap(lambda A, b, ridge: tajax.leave_one_out(A, b, ridge=ridge), (None, None, 0))
    solvers = {"tajax": jitted(own, A, b, _PATH)} | _by_hand(_left_out, A, b, ridges)
    # RidgeCV keeps only the squares of the residuals, so their signs are not judged.
    checks = _worst("residuals", (b - left @ (kept * projected)) / (1 - left**2 @ kept), np.abs)
    return Workload(checks, solvers | {"RidgeCV": on_host(_ridge_cv, A, b)})


RIDGES = Suite(
    "Many ridges on one matrix",
    "The ReLU features, with 10 right-hand sides and ridges from 1e-3 to 1e3. The peers reuse one "
    "SVD of A, or one `eigh` of AᵀA, in JAX. The error is that of the worst ridge or column.",
    {
        "32 ridges by `vmap`": _path,
        "a ridge for each column": _per_column,
        "`radius=1`": _radius,
        "leave-one-out, 32 ridges": _leave_one_out,
    },
)
