"""The seeded systems that are timed."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

DISTRIBUTIONS = ("uniform", "Gaussian")
KINDS = ("general", "low-rank", "ill-conditioned")
# What the paper puts in place of the smaller half of the singular values.
_SMALLER_HALF = {"low-rank": 0.0, "ill-conditioned": 0.001}


def paper_systems(
    n: int, distribution: str, seed: int = 0
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """The kind, A and b = Ax of the paper's three families. They share one draw and its SVD."""
    rng = np.random.default_rng([n, DISTRIBUTIONS.index(distribution), seed])
    draw = rng.random if distribution == "uniform" else rng.standard_normal
    general = draw((n, n))
    left, values, right = np.linalg.svd(general)
    for kind in KINDS:
        if kind in _SMALLER_HALF:
            values[n // 2 :] = _SMALLER_HALF[kind]
        A = (left * values) @ right if kind in _SMALLER_HALF else general
        yield kind, A, A @ draw(n)


def dense_system(
    shape: tuple[int, ...], columns: int | None, condition: float = 30, rank: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """A float32 A, or a stack of them, with a geometric spectrum from 1 down, and a Gaussian b."""
    rng = np.random.default_rng(0)
    *stack, m, n = shape
    rank = rank or min(m, n)
    left, right = (np.linalg.qr(rng.standard_normal((*stack, size, rank)))[0] for size in (m, n))
    A = (left * np.geomspace(1, 1 / condition, rank)) @ right.mT
    b = rng.standard_normal((*stack, m) if columns is None else (*stack, m, columns))
    return A.astype(np.float32), b.astype(np.float32)


def grid_system(side: int, columns: int | None) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """The gradient operator of a square grid, which is singular, and an unsolvable Gaussian b."""
    difference = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    same = scipy.sparse.eye_array(side)
    parts = [
        scipy.sparse.kron(*pair, format="csr") for pair in [(difference, same), (same, difference)]
    ]
    A = scipy.sparse.csr_array(scipy.sparse.vstack(parts))
    m = A.shape[0]
    return A, np.random.default_rng(0).standard_normal(m if columns is None else (m, columns))


def scattered_system(m: int, n: int, per_row: int) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """A tall A with entries in random columns, and an x.

    Row i has a 1 in column i mod n and smaller entries elsewhere, so that A is well conditioned
    and a solve takes few steps at any size.
    """
    rng = np.random.default_rng(0)
    columns = rng.integers(n, size=(m, per_row), dtype=np.int32)
    values = rng.uniform(-1, 1, (m, per_row))
    values *= 0.5 / per_row**0.5
    columns[:, 0], values[:, 0] = np.arange(m) % n, 1
    starts = np.arange(m + 1, dtype=np.int32) * per_row
    A = scipy.sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(m, n))
    A.sum_duplicates()
    return A, rng.standard_normal(n)


def one_hot_system(m: int, levels: tuple[int, ...]) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """A regression on factors, an intercept and two numbers. Each factor sums to the intercept."""
    rng = np.random.default_rng(0)
    factors = [scipy.sparse.eye_array(k, format="csr")[rng.integers(k, size=m)] for k in levels]
    numbers = scipy.sparse.csr_array(np.column_stack([np.ones(m), rng.standard_normal((m, 2))]))
    A = scipy.sparse.hstack([*factors, numbers], format="csr")
    return A, A @ rng.standard_normal(A.shape[1]) + rng.standard_normal(m)


def public_matrix(name: str) -> scipy.sparse.csr_array:
    """A matrix of the SuiteSparse collection. NAME_b is the right-hand side of NAME."""
    path = Path(os.environ.get("TAJAX_TEST_DATA", "")) / "matrices" / f"{name}.mtx.gz"
    if not path.is_file():
        raise FileNotFoundError(f"Set TAJAX_TEST_DATA to a folder with matrices/{path.name}.")
    return scipy.sparse.csr_array(scipy.io.mmread(path, spmatrix=False), dtype=float)


def cotangent_like(shape: tuple[int, ...]) -> np.ndarray:
    """The gradient of a loss in x."""
    return np.random.default_rng(1).standard_normal(shape, np.float32)
