"""What counts as right. References are in float64, for the inputs as the solvers get them."""

import numpy as np

from benchmarks.workload import Check

# About 40 % of each precision's digits. No limit depends on a solver's result.
ALLOWED = {np.dtype(np.float32): 1e-3, np.dtype(np.float64): 1e-6}
# A residual may exceed its reference by this factor, and by this many rounding errors of Ax.
_RESIDUAL_MARGIN, _ROUNDINGS = 1.01, 10
# With many rows eps max(m, n) nears 1, yet a direction this strong is plainly no rounding error.
_PLAINLY_SIGNAL = 1e-3


def norm(array: np.ndarray) -> float:
    """This calls no BLAS, whose threads would go on spinning."""
    return float(np.sqrt(np.sum(np.square(array))))


def near(name: str, expected: np.ndarray, allowed: float) -> Check:
    """The relative error, over all entries at once."""
    size = norm(expected)
    return Check(name, lambda found: norm(found.reshape(expected.shape) - expected) / size, allowed)


def step_checks(
    x: np.ndarray, in_A: np.ndarray, in_b: np.ndarray, allowed: float = 1e-3
) -> list[Check]:
    pairs = {"x": x, "gradient in A": in_A, "gradient in b": in_b}
    return [near(name, expected, allowed) for name, expected in pairs.items()]


def dense_checks(
    A: np.ndarray, b: np.ndarray, cotangent: np.ndarray | None = None, ridge: float = 0.0
) -> tuple[list[Check], float]:
    """The checks on x and on the gradients of ⟨cotangent, x⟩, and a cutoff for the peers' SVDs.

    A may be a stack. Where the rank is clear, the cutoff keeps all of it.
    """
    eps, allowed = float(np.finfo(A.dtype).eps), ALLOWED[A.dtype]
    cutoff = eps * max(A.shape[-2:])
    A, b = A.astype(float), b.astype(float).reshape(*A.shape[:-1], -1)
    if cotangent is not None:
        cotangent = cotangent.astype(float).reshape(*A.mT.shape[:-1], -1)
    rank = min(A.shape[-2:]) if ridge else clear_rank(A, eps)
    if rank is None:
        return _residual_checks(A, b, cotangent, eps, cutoff), cutoff

    left, values, right = np.linalg.svd(A, full_matrices=False)
    left, values, right = left[..., :rank], values[..., :rank, None], right[..., :rank, :].mT
    squares = values**2 + ridge
    cutoff = min(cutoff, 0.5 * float(np.sqrt(np.min(squares[..., -1, :] / squares[..., 0, :]))))
    x = right @ (values / squares * (left.mT @ b))
    if cotangent is None:
        return [near("x", x, allowed)], cutoff

    # Golub and Pereyra's derivative, transposed. With a ridge it holds with the shifted squares.
    seen = right.mT @ cotangent
    in_b = left @ (values / squares * seen)
    in_A = -in_b @ x.mT + (b - A @ x) @ (right @ (seen / squares)).mT
    dual = (b - A @ x) / ridge if ridge else left @ (left.mT @ b / squares)
    in_A += dual @ (cotangent - right @ seen).mT
    return step_checks(x, in_A, in_b, allowed), cutoff


def clear_rank(A: np.ndarray, eps: float) -> int | None:
    """The rank, or None if some singular value lies between rounding error and the usual cutoff.

    The columns (a wide A's rows) get unit length first, since their units cost no digits.
    """
    m, n = A.shape[-2:]
    lengths = np.linalg.norm(A, axis=-2 if m >= n else -1, keepdims=True)
    values = np.linalg.svd(A / np.where(lengths > 0, lengths, 1), compute_uv=False)
    values = values / values[..., :1]
    most = np.sum(values > eps, axis=-1).max()
    fewest = np.sum(values > min(eps * max(m, n), _PLAINLY_SIGNAL), axis=-1).min()
    return int(most) if most == fewest else None


def _residual_checks(
    A: np.ndarray, b: np.ndarray, cotangent: np.ndarray | None, eps: float, cutoff: float
) -> list[Check]:
    """With no gap, each cutoff has its own x. Any will do that fits as well as the coarsest.

    That is lineax's default, twice NumPy's. The gradient in b is a least-squares solution too, of
    Aᵀg = cotangent, whose equations are scaled to unit length. That in A has no such test.
    """
    inverse = np.linalg.pinv(A, rcond=2 * cutoff)

    def fits(name: str, matrix: np.ndarray, target: np.ndarray, coarse: np.ndarray) -> Check:
        def residual(found: np.ndarray) -> float:
            return norm(matrix @ found.reshape(coarse.shape) - target) / norm(target)

        rounding = _ROUNDINGS * eps * norm(abs(matrix) @ abs(coarse)) / norm(target)
        return Check(name, residual, _RESIDUAL_MARGIN * residual(coarse) + rounding)

    checks = [fits("residual", A, b, inverse @ b)]
    if cotangent is not None:
        lengths = np.linalg.norm(A, axis=0)[:, None]
        lengths[lengths == 0] = np.inf
        checks += [
            Check("gradient in A", lambda found: 0.0 if np.isfinite(found).all() else np.nan, 0.0),
            fits("gradient in b", A.T / lengths, cotangent / lengths, inverse.T @ cotangent),
        ]
    return checks
