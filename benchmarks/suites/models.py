"""The models that people write: their own ridges and weights, constraints, evidence and streams."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular
from sklearn.linear_model import RidgeCV

import tajax
from benchmarks.references import near
from benchmarks.suites.bounds import mixtures
from benchmarks.suites.dense import real
from benchmarks.workload import Suite, Workload, jitted, on_host

_ALLOWED = 1e-3
_RIDGE, _FORGETTING = 1e-3, 0.99
# A row of this weight holds a float64 solve to its sum, to ten digits.
_HEAVY = 1e5


def _by_cholesky(G: Array, c: Array) -> Array:
    return cho_solve((jnp.linalg.cholesky(G), True), c)


def _one_side(name: str, small: bool) -> tuple[np.ndarray, np.ndarray]:
    A, b = real(name, small)
    return A, b.reshape(len(b), -1)[:, 0]


def _checked_in_float64(tajax_: Callable, by_hand: Callable, *arrays: np.ndarray) -> Workload:
    """The reference is the code by hand, in float64."""
    with jax.enable_x64(True):
        exact = jax.tree.leaves(jax.jit(by_hand)(*(np.float64(array) for array in arrays)))
    names = "x", "gradient in A", "gradient in b"
    checks = [
        near(name, np.asarray(part), _ALLOWED) for name, part in zip(names, exact, strict=False)
    ]
    return Workload(
        checks, {"tajax": jitted(tajax_, *arrays), "Cholesky": jitted(by_hand, *arrays)}
    )


def with_gradient(function: Callable) -> Callable:
    """The function's result, and the gradient of its sum in the first argument."""

    def step(A: Array, *rest: Array) -> tuple[Array, Array]:
        value, pull_back = jax.vjp(lambda A: function(A, *rest), A)
        return value, *pull_back(lax.select(jnp.isnan(value), value, jnp.ones_like(value)))

    return step


def _each_feature(small: bool) -> Workload:
    A, b = _one_side("ReLU features", small)
    ridge = np.geomspace(_RIDGE, 1e3, A.shape[1], dtype=np.float32)
    ours = with_gradient(lambda A, b, ridge: tajax.solve(A, b, ridge=ridge).x)
    theirs = with_gradient(lambda A, b, ridge: _by_cholesky(A.T @ A + jnp.diag(ridge), b @ A))
    return _checked_in_float64(ours, theirs, A, b, ridge)


def _each_target(small: bool) -> Workload:
    rng, k = np.random.default_rng(0), 12 if small else 300
    A, b = rng.standard_normal((500, 10), np.float32), rng.standard_normal((500, k), np.float32)

    def by_hand(A: Array, b: Array, weights: Array) -> Array:
        grams = jnp.einsum("mk,mi,mj->kij", weights, A, A)
        return jax.vmap(_by_cholesky, (0, 1), 1)(grams, A.T @ (weights * b))

    seen = np.float32(rng.random(b.shape) < 0.5)
    return _checked_in_float64(lambda A, b, w: tajax.solve(A, b, weights=w).x, by_hand, A, b, seen)


def _equality(small: bool) -> Workload:
    A, b = _one_side("ReLU features", small)
    C = np.random.default_rng(0).standard_normal((3, A.shape[1]), np.float32)

    def by_hand(A: Array, b: Array, C: Array) -> Array:
        found = _by_cholesky(A.T @ A + _RIDGE * jnp.eye(len(C.T)), jnp.column_stack([b @ A, C.T]))
        x, responses = found[:, 0], found[:, 1:]
        return x + responses @ jnp.linalg.solve(C @ responses, 1 - C @ x)

    def ours(A: Array, b: Array, C: Array) -> Array:
        return tajax.solve(A, b, ridge=_RIDGE, equality=(C, np.ones(3))).x

    return _checked_in_float64(with_gradient(ours), with_gradient(by_hand), A, b, C)


def _simplex(small: bool) -> Workload:
    A, b = (np.float32(part) for part in mixtures(small, on_simplex=True))
    stacked = (np.vstack([np.full(part.shape[1], _HEAVY), part]) for part in (A, b))

    def by_scipy(A: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.column_stack([scipy.optimize.nnls(A, column)[0] for column in b.T])

    def ours(A: Array, b: Array) -> Array:
        return tajax.solve(A, b, bounds=(0, np.inf), equality=(np.ones((1, 20)), np.ones(1))).x

    theirs = on_host(by_scipy, *stacked)
    checks = [near("x", theirs().run(), 1e-4)]
    return Workload(checks, {"tajax": jitted(ours, A, b), "SciPy or scikit-learn": theirs})


def _intercept(small: bool) -> Workload:
    (A, b), ridges = _one_side("ReLU features", small), np.geomspace(_RIDGE, 1e3, 32)

    def by_scikit_learn(A: np.ndarray, b: np.ndarray) -> np.ndarray:
        return RidgeCV(ridges, store_cv_results=True, gcv_mode="svd").fit(A, b).cv_results_.T

    def ours(A: Array, b: Array) -> Array:
        return (
            jax.vmap(lambda one: tajax.leave_one_out(A, b, ridge=one, intercept=True))(ridges) ** 2
        )

    theirs = on_host(by_scikit_learn, np.float64(A), np.float64(b))
    checks = [near("squares", theirs().run(), _ALLOWED)]
    return Workload(checks, {"tajax": jitted(ours, A, b), "SciPy or scikit-learn": theirs})


def _evidence_from(R: Array, A: Array, b: Array, x: Array) -> Array:
    misfit = jnp.sum((b - A @ x) ** 2) + _RIDGE * x @ x
    logdet = 2 * jnp.log(jnp.abs(jnp.diagonal(R))).sum() - len(x) * np.log(_RIDGE)
    return -(len(b) * np.log(2 * np.pi) + logdet + misfit) / 2


def evidence_by_qr(A: Array, b: Array) -> Array:
    Q, R = jnp.linalg.qr(jnp.vstack([A, _RIDGE**0.5 * jnp.eye(A.shape[1], dtype=A.dtype)]))
    return _evidence_from(R, A, b, solve_triangular(R, b @ Q[: len(A)]))


def evidence(A: Array, b: Array) -> Array:
    return tajax.posterior(A, b, ridge=_RIDGE).log_evidence


def _evidence(small: bool) -> Workload:
    def by_cholesky(A: Array, b: Array) -> Array:
        lower = jnp.linalg.cholesky(A.T @ A + _RIDGE * jnp.eye(A.shape[1], dtype=A.dtype))
        return _evidence_from(lower, A, b, cho_solve((lower, True), b @ A))

    A, b = _one_side("ReLU features", small)
    workload = _checked_in_float64(with_gradient(evidence), with_gradient(by_cholesky), A, b)
    return workload._replace(
        solvers=workload.solvers | {"QR": jitted(with_gradient(evidence_by_qr), A, b)}
    )


def _batches(small: bool) -> Workload:
    """The batches are overlapping runs of one table's rows, so that they need not all be stored."""
    A, b = _one_side("deep ReLU features", small)
    (m, n), (size, count) = A.shape, (16, 4) if small else (1024, 977)
    rows = np.column_stack([A, b])

    def running(add: Callable, start: object, rows: Array) -> object:
        def step(index: Array, state: object) -> object:
            return add(state, lax.dynamic_slice_in_dim(rows, 37 * index % (m - size), size))

        return lax.fori_loop(0, count, step, start)

    def ours(rows: Array) -> Array:
        stream = tajax.Stream(n, dtype=rows.dtype)
        return running(lambda s, Z: s.add(Z[:, :n], Z[:, n]), stream, rows).solve(ridge=1.0).x

    def by_gram(rows: Array) -> Array:
        G = running(lambda G, Z: G + Z.T @ Z, jnp.eye(n + 1, dtype=rows.dtype), rows)
        return _by_cholesky(G[:n, :n], G[:n, n])

    def by_qr(rows: Array) -> Array:
        triangle = partial(jnp.linalg.qr, mode="r")
        R = running(
            lambda R, Z: triangle(jnp.vstack([R, Z])), jnp.eye(n + 1, dtype=rows.dtype), rows
        )
        return solve_triangular(R[:n, :n], R[:n, n])

    workload = _checked_in_float64(ours, by_gram, rows)
    return workload._replace(solvers=workload.solvers | {"QR": jitted(by_qr, rows)})


def _recursive(small: bool) -> Workload:
    """Each row is predicted from those before it."""
    A, b = _one_side("ReLU features", small)
    n, steps = min(32, A.shape[1]), 8 if small else 256

    def predictions(advance: Callable, start: object, A: Array, b: Array) -> Array:
        def step(state: object, row: tuple[Array, Array, Array]) -> tuple[object, Array]:
            state, x = advance(state, *row[:2])
            return state, row[2] @ x

        return lax.scan(step, start, (A[:-1], b[:-1], A[1:]))[1]

    def ours(A: Array, b: Array) -> Array:
        def advance(stream: tajax.Stream, a: Array, y: Array) -> tuple[tajax.Stream, Array]:
            stream = stream.forget(_FORGETTING).add(a[None], y[None])
            return stream, stream.solve(ridge=_RIDGE).x

        return predictions(advance, tajax.Stream(n, dtype=A.dtype), A, b)

    def by_hand(A: Array, b: Array) -> Array:
        def advance(sums: tuple[Array, Array], a: Array, y: Array) -> tuple[tuple, Array]:
            G, c = _FORGETTING * sums[0] + jnp.outer(a, a), _FORGETTING * sums[1] + y * a
            return (G, c), _by_cholesky(G + _RIDGE * jnp.eye(n, dtype=A.dtype), c)

        return predictions(advance, (jnp.zeros((n, n), A.dtype), jnp.zeros(n, A.dtype)), A, b)

    arrays = np.ascontiguousarray(A[: steps + 1, :n]), b[: steps + 1]
    return _checked_in_float64(with_gradient(ours), with_gradient(by_hand), *arrays)


MODELS = Suite(
    "Models, evidence and streams",
    'On the ReLU features unless a size is given. A step here has a gradient in A. "Cholesky" and '
    '"QR" are written by hand in float32. SciPy\'s `nnls` has a heavy row, and it and `RidgeCV` '
    "work in float64.",
    {
        "a step, a ridge for each feature": _each_feature,
        "500 × 10, 300 targets with half their weights 0": _each_target,
        "a step, 3 equalities": _equality,
        "the simplex, 20 peaks, 4,096 mixtures": _simplex,
        "leave-one-out with an intercept, 32 ridges": _intercept,
        "a step on the log evidence": _evidence,
        "a stream of 1,000,000 × 256 in batches of 1,024": _batches,
        "a step on a scan of 256 solves of a stream of 32 features": _recursive,
    },
)
