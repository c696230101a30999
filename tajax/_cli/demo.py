"""What runs with no file: a batch of singular, unsolvable systems and a gradient, both checked."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import tajax
from tajax._cli import report

_SIZE, _RANK, _BATCH = 60, 40, 8
# The system is well conditioned, so a correct answer is within about 1e-14.
_SOLUTION_TOLERANCE = 1e-10
# Central differences with this step are good to about 1e-9, which leaves a wide margin.
_DIFFERENCE_STEP, _GRADIENT_TOLERANCE = 1e-6, 1e-6


def run_demo() -> bool:
    """Print the demonstration, and return whether every check passed."""
    rng = np.random.default_rng(0)
    left, right = rng.standard_normal((_SIZE, _RANK)), rng.standard_normal((_RANK, _SIZE))
    b = rng.standard_normal((_SIZE, _BATCH))
    started = time.perf_counter()

    print(f"A is {_SIZE} x {_SIZE} of rank {_RANK}, and b is random, so Ax = b has no solution.")
    print(f"\nSolving for {_BATCH} right-hand sides at once")
    solved = _show_batch(left @ right, b)
    print("\nDifferentiating |x|^2 with respect to A and b, by jax.grad")
    differentiated = _show_gradient(left, right, b, rng)
    print(f"\nThat took {time.perf_counter() - started:.1f} s, compilation included.")
    print("To solve a system of your own: python -m tajax A.mtx b.mtx")
    return solved and differentiated


def _show_batch(A: np.ndarray, b: np.ndarray) -> bool:
    solution = tajax.solve(A, b, on_failure="ignore")
    if not np.all(solution.status == tajax.Status.LEAST_SQUARES):
        print(report.align([("check", f"FAILED: the statuses are {solution.status}")]))
        return False
    print(report.align(report.describe_solution(solution, b)))
    expected = np.linalg.lstsq(A, b)[0]
    error = np.linalg.norm(np.asarray(solution.x) - expected) / np.linalg.norm(expected)
    return _check("x", "NumPy's SVD solution", float(error), _SOLUTION_TOLERANCE)


def _show_gradient(
    left: np.ndarray, right: np.ndarray, b: np.ndarray, rng: np.random.Generator
) -> bool:
    def loss(A: Float[Array, "m n"], b: Float[Array, "m k"]) -> Float[Array, ""]:
        return jnp.sum(tajax.solve(A, b, on_failure="nan").x ** 2)

    A_gradient, b_gradient = jax.jit(jax.grad(loss, argnums=(0, 1)))(left @ right, b)

    # x jumps where the rank changes, so the check moves A through its two factors.
    d_left, d_right, d_b = (rng.standard_normal(part.shape) for part in (left, right, b))

    def loss_along(t: float) -> float:
        moved = (left + t * d_left) @ (right + t * d_right)
        return float(np.sum(np.linalg.lstsq(moved, b + t * d_b)[0] ** 2))

    slope = np.vdot(A_gradient, d_left @ right + left @ d_right) + np.vdot(b_gradient, d_b)
    expected = (loss_along(_DIFFERENCE_STEP) - loss_along(-_DIFFERENCE_STEP)) / (
        2 * _DIFFERENCE_STEP
    )
    print(report.align([("slope", f"{slope:.8g} along a random change that keeps the rank")]))
    return _check("the slope", "finite differences", abs(slope / expected - 1), _GRADIENT_TOLERANCE)


def _check(subject: str, reference: str, error: float, tolerance: float) -> bool:
    passed = bool(error <= tolerance)
    verdict = "passed" if passed else "FAILED"
    text = f"{verdict}: {subject} differs from {reference} by {error:.0e} (allowed: {tolerance:g})"
    print(report.align([("check", text)]))
    return passed
