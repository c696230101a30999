"""What each answer is judged against. All of it is NumPy and SciPy, in float64."""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.sparse
import scipy.sparse.linalg
from numpy.typing import ArrayLike

from benchmarks.solvers import Answer

# Up to this many entries, an SVD of a sparse matrix takes about a second.
_MOST_DENSE_ENTRIES = 2_000_000


class Reference(NamedTuple):
    """The true answer, and the relative error up to which another counts as right."""

    x: np.ndarray
    allowed: float
    gradients: tuple[np.ndarray, np.ndarray] | None = None

    def errors(self, answer: Answer) -> dict[str, float]:
        errors = {"error": relative_error(answer.x, self.x)}
        if self.gradients is not None:
            pairs = zip(answer.gradients, self.gradients, strict=True)
            errors["gradient_error"] = float(np.max([relative_error(*pair) for pair in pairs]))
        return errors


class Residual(NamedTuple):
    """The paper's test: an answer is right if ‖Ax − b‖ is at most `allowed`."""

    A: np.ndarray
    b: np.ndarray
    allowed: float

    def errors(self, answer: Answer) -> dict[str, float]:
        with np.errstate(all="ignore"):
            return {"error": float(_norm(np.einsum("ij,j", self.A, np.asarray(answer.x)) - self.b))}


def relative_error(found: ArrayLike, expected: np.ndarray) -> float:
    with np.errstate(all="ignore"):
        difference = np.asarray(found, float).reshape(expected.shape) - expected
        return float(_norm(difference) / _norm(expected))


def _norm(array: np.ndarray) -> np.floating:
    """Judging calls no BLAS, whose threads would go on spinning during the next timed run."""
    return np.sqrt(np.sum(np.square(array)))


def dense_reference(
    A: np.ndarray, b: np.ndarray, rank: int | None = None, cotangent: np.ndarray | None = None
) -> Reference:
    """A⁺b and the gradients of ⟨cotangent, A⁺b⟩, allowing the error that tajax documents."""
    eps = float(np.finfo(A.dtype).eps)
    A, b = A.astype(float), b.astype(float).reshape(*A.shape[:-1], -1)
    left, values, right = np.linalg.svd(A, full_matrices=False)
    left, values, right = left[..., :rank], values[..., :rank], right[..., :rank, :]
    inverse = (right.mT / values[..., None, :]) @ left.mT
    x = inverse @ b
    residual = b - A @ x
    condition = values.max() / values.min()
    misfit = np.linalg.norm(residual) / (values.max() * np.linalg.norm(x))
    allowed = float(100 * eps * (condition + condition**2 * misfit))
    if cotangent is None:
        return Reference(x, allowed)

    # Golub and Pereyra's derivative of the pseudoinverse, transposed.
    cotangent = cotangent.astype(float).reshape(x.shape)
    in_b = inverse.mT @ cotangent
    unseen = cotangent - inverse @ (A @ cotangent)
    in_A = -in_b @ x.mT + residual @ (inverse @ in_b).mT + (inverse.mT @ x) @ unseen.mT
    return Reference(x, allowed, (in_A, in_b))


def grid_solution(A: scipy.sparse.csr_array, b: np.ndarray, side: int) -> np.ndarray:
    """A⁺b for a grid's gradient, whose AᵀA the cosine transform makes diagonal."""
    line = 4 * np.sin(np.pi * np.arange(side) / (2 * side)) ** 2
    eigenvalues = line[:, None] + line
    eigenvalues[0, 0] = np.inf
    spectrum = scipy.fft.dctn((A.T @ b).reshape(side, side, -1), axes=(0, 1))
    return scipy.fft.idctn(spectrum / eigenvalues[..., None], axes=(0, 1)).reshape(side**2, -1)


def sparse_solution(A: scipy.sparse.csr_array, b: np.ndarray) -> np.ndarray:
    """A⁺b by an SVD, or where A is too large for one, by LSQR run to rounding level."""
    if A.shape[0] * A.shape[1] <= _MOST_DENSE_ENTRIES:
        return np.linalg.lstsq(A.toarray(), b)[0]
    return scipy.sparse.linalg.lsqr(A, b, atol=1e-15, btol=1e-15, conlim=0)[0]
