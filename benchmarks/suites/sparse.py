"""Sparse solves in float64, at equal error."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.sparse
import scipy.sparse.linalg
from jax import Array
from jax.experimental.sparse import BCOO
from scipy.sparse import csr_array

import tajax
from benchmarks import problems
from benchmarks.references import ALLOWED, near
from benchmarks.solvers import DENSE, lsmr, lsqr
from benchmarks.workload import Call, Suite, Workload, jitted, on_host, tolerances

# Up to this many entries, an SVD of the dense matrix takes about a second.
_MOST_DENSE_ENTRIES = 2_000_000
# From this short side on, `prepare` cannot hide a dense factor, and only plans the layout.
_TOO_LONG_TO_FACTOR = 10_000
# A singular Gram matrix is shifted by this part of its diagonal. The null space then holds about
# eps / shift of x, which is within the allowed error, and refinement removes the shift's bias.
_SHIFT = 1e-9


def _splu(A: csr_array, b: np.ndarray, singular: bool, passes: int) -> np.ndarray:
    """The normal equations of the shorter side, in SuperLU's mode for positive definite ones."""
    tall = A.shape[0] >= A.shape[1]
    gram = A.T @ A if tall else A @ A.T
    if singular:
        gram = gram + _SHIFT * gram.diagonal().max() * scipy.sparse.eye_array(gram.shape[0])
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    solve = scipy.sparse.linalg.splu(gram.tocsc(), "MMD_AT_PLUS_A", **options).solve

    def correction(residual: np.ndarray) -> np.ndarray:
        return solve(A.T @ residual) if tall else A.T @ solve(residual)

    x = correction(b)
    for _ in range(passes - 1):
        x += correction(b - A @ x)
    return x


def _tajax(A: csr_array, b: np.ndarray, guess: float | None) -> Call:
    """With no guess at a tolerance, tajax runs at its defaults."""
    search = tolerances(guess) if guess else {}

    def solve(A: BCOO | tajax.Prepared, b: Array, rtol: float | None = None) -> Array:
        return tajax.solve(A, b, rtol=rtol).x

    with jax.enable_x64(True):
        if min(A.shape) >= _TOO_LONG_TO_FACTOR:
            return jitted(solve, tajax.prepare(A), b, **search)()
        # The indices are constants and the values arguments, so any factor is made in the call.
        indices = jnp.asarray(np.column_stack(A.tocoo().coords))

    def from_values(values: Array, *rest: Array) -> Array:
        return solve(BCOO((values, indices), shape=A.shape), *rest)

    return jitted(from_values, A.data, b, **search)()


def _workload(
    A: csr_array, b: np.ndarray, x: np.ndarray, singular: bool | None, *guesses: float | None
) -> Workload:
    """`guesses` start the searches of tajax, LSQR and LSMR. With `singular=None`, no splu runs."""
    solvers = {"tajax": partial(_tajax, A, b, guesses[0])}
    if guesses[1:]:
        with jax.enable_x64(True):
            entries = BCOO.from_scipy_sparse(A)
        solvers["SciPy LSQR"] = on_host(lsqr, A, b, **tolerances(guesses[1]))
        solvers["lineax LSMR"] = jitted(lsmr, entries, b, **tolerances(guesses[2]))
    if singular is not None:
        solvers["normal splu"] = on_host(_splu, A, b, singular, settings=[1, 2, 3, 4, 6, 8])
    if b.ndim == 2 and A.shape[0] * A.shape[1] <= _MOST_DENSE_ENTRIES:
        solvers["lstsq"] = jitted(DENSE["lstsq"], A.toarray(), b, None, None)
    return Workload([near("x", x, ALLOWED[A.dtype])], solvers)


def grid_solution(A: csr_array, b: np.ndarray, side: int) -> np.ndarray:
    """A⁺b for a grid's gradient, whose AᵀA the cosine transform makes diagonal."""
    line = 4 * np.sin(np.pi * np.arange(side) / (2 * side)) ** 2
    eigenvalues = line[:, None] + line
    eigenvalues[0, 0] = np.inf
    spectrum = scipy.fft.dctn((A.T @ b).reshape(side, side, -1), axes=(0, 1))
    return scipy.fft.idctn(spectrum / eigenvalues[..., None], axes=(0, 1)).reshape(side**2, -1)


def _grid(columns: int | None, small: bool) -> Workload:
    side = 8 if small else 256
    A, b = problems.grid_system(side, columns)
    guesses = [3e-9] if columns else [3e-9, 3e-10, 3e-11]
    return _workload(A, b, grid_solution(A, b, side), True, *guesses)


def _public(name: str, singular: bool, columns: int | None, small: bool) -> Workload:
    name = "Maragal_1" if small and singular else "lp_afiro" if small else name
    A = problems.public_matrix(name)
    if columns:
        b, guesses = np.random.default_rng(0).standard_normal((A.shape[0], columns)), [None]
    else:
        b, guesses = problems.public_matrix(f"{name}_b").toarray().ravel(), [1e-6, 1e-8, 1e-9]
    dense = A.shape[0] * A.shape[1] <= _MOST_DENSE_ENTRIES
    x = np.linalg.lstsq(A.toarray(), b)[0] if dense else lsqr(A, b, 1e-15)
    return _workload(A, b, x, singular, *guesses)


def _one_hot(small: bool) -> Workload:
    A, b = problems.one_hot_system(*((200, (8, 4, 3)) if small else (200_000, (800, 400, 50))))
    # AᵀA has a clear gap: its eigenvalues are rounding errors, or above 1e-4 of the largest.
    x = np.linalg.pinv((A.T @ A).toarray(), rcond=1e-10, hermitian=True) @ (A.T @ b)
    return _workload(A, b, x, True, None, 1e-8, 1e-8)


def _scattered(n: int, small: bool) -> Workload:
    n = n // 1000 if small else n
    A, x = problems.scattered_system(2 * n, n, 3)
    return _workload(A, A @ x, x, None, 1e-6, 1e-7, 3e-7)


_SINGULAR = {"illc1033": False, "well1850": False, "Maragal_3": True, "lp_ken_11": True}
SPARSE = Suite(
    "Sparse solves",
    "Float64. tajax's layout is planned beforehand, but any factor is made in the timed call. "
    "`splu` factors the normal equations, with a shift and refinement where they need it. The "
    "one-hot design has factors of 800, 400 and 50 levels. The last two have 3 entries a row.",
    {name: partial(_public, name, singular, None) for name, singular in _SINGULAR.items()}
    | {
        f"{name}, 64 sides": partial(_public, name, _SINGULAR[name], 64)
        for name in [*_SINGULAR][:3]
    }
    | {
        "one-hot, 200,000 × 1,253": _one_hot,
        "gradient of a 256 × 256 grid": partial(_grid, None),
        "gradient of that grid, 16 sides": partial(_grid, 16),
        "growth: 200,000 × 100,000": partial(_scattered, 100_000),
        "growth: 2,000,000 × 1,000,000": partial(_scattered, 1_000_000),
    },
)
