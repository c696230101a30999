"""Test systems with a prescribed spectrum, and what NumPy says about them in double precision."""

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

import tajax

# The documented constant in the promises of the statuses.
C = 64


def eps(dtype):
    return float(np.finfo(dtype).eps)


def double(array):
    array = np.asarray(array)
    return array.astype(complex if np.iscomplexobj(array) else float)


def gaussian(rng, shape, dtype=np.float64):
    values = rng.standard_normal(shape)
    if np.issubdtype(dtype, np.complexfloating):
        values = values + 1j * rng.standard_normal(shape)
    return np.asarray(values).astype(dtype)


def with_spectrum(rng, m, n, singular_values, dtype=np.float64):
    wide_dtype = np.result_type(dtype, float)
    left = np.linalg.qr(gaussian(rng, (m, len(singular_values)), wide_dtype))[0]
    right = np.linalg.qr(gaussian(rng, (n, len(singular_values)), wide_dtype))[0]
    return ((left * singular_values) @ right.conj().T).astype(dtype)


def system(m, n, *, rank=None, condition=10.0, dtype=np.float64, solvable=False, k=None, seed=0):
    """A of norm 1 with a geometric spectrum, and b of shape (m,) or (m, k)."""
    rng = np.random.default_rng(seed)
    rank = min(m, n) if rank is None else rank
    A = with_spectrum(rng, m, n, np.geomspace(1, 1 / condition, rank), dtype)
    columns = () if k is None else (k,)
    if solvable:
        return A, (double(A) @ gaussian(rng, (n, *columns), dtype)).astype(dtype)
    return A, gaussian(rng, (m, *columns), dtype)


def reference(A, b, rank=None):
    """The minimum-norm least-squares solution, and the relative error that the docs allow."""
    precision = eps(np.asarray(A).dtype)
    A, b = double(A), double(b)
    left, values, right = np.linalg.svd(A, full_matrices=False)
    rank = int(np.sum(values > values[0] * max(A.shape) * precision)) if rank is None else rank
    x = (right[:rank].conj().T / values[:rank]) @ (left[:, :rank].conj().T @ b)
    condition = values[0] / values[rank - 1]
    misfit = np.linalg.norm(b - A @ x, axis=0) / (values[0] * np.linalg.norm(x, axis=0))
    return x, np.minimum(100 * precision * (condition + condition**2 * misfit), 0.25)


def relative_error(x, expected, axis=None):
    difference = double(x) - double(expected)
    return np.linalg.norm(difference, axis=axis) / np.linalg.norm(double(expected), axis=axis)


def assert_accurate(solution, A, b, rank=None):
    expected, allowed = reference(A, b, rank)
    assert np.all(solution.converged), solution.status
    np.testing.assert_array_less(relative_error(solution.x, expected, axis=0), allowed)


KINDS = {
    "dense": jnp.asarray,
    "bcoo": lambda A: BCOO.fromdense(jnp.asarray(A)),
    "bcsr": lambda A: BCSR.fromdense(jnp.asarray(A)),
    "scipy": scipy.sparse.csr_array,
    "function": lambda A: tajax.Operator(
        lambda x: jnp.asarray(A) @ x, jnp.zeros(A.shape[1], A.dtype)
    ),
    "prepared": lambda A: tajax.prepare(A),
}
