"""What NumPy and SciPy say, in double precision, about ellipsoids, hulls and least norms."""

from operator import itemgetter

import jax
import numpy as np
from hypothesis import strategies
from scipy.optimize import brentq, linprog, nnls

from tests.systems import double, eps

seeds = strategies.integers(0, 2**32 - 1)
norm = np.linalg.norm


def on_host(tree):
    return jax.tree.map(np.asarray, tree)


def batched(function, size):
    """A function from at most `size` tuples of arguments to their answers, by one compiled vmap."""

    def run(cases):
        padded = cases + cases[:1] * (size - len(cases))
        answers = on_host(jax.vmap(function)(*map(np.array, zip(*padded, strict=True))))
        return [jax.tree.map(itemgetter(index), answers) for index in range(len(cases))]

    return run


def column(answer, index):
    """The answer for one of many right-hand sides."""
    return jax.tree.map(itemgetter((..., index)), on_host(answer))


def ridge_path(A, b):
    """Two functions of log(ridge): the norm of the ridge solution, and that of its residual."""
    A, b = double(A), double(b)
    left, values, _ = np.linalg.svd(A, full_matrices=False)
    keep = values > values[0] * max(A.shape) * eps(float)
    left, values = left[:, keep], values[keep]
    parts = left.conj().T @ b
    rest = norm(b - left @ parts)

    def length(t):
        return norm(values * parts / (values**2 + np.exp(t)))

    def misfit(t):
        return np.hypot(rest, norm(parts * np.exp(t) / (values**2 + np.exp(t))))

    return length, misfit


def ellipsoid_distance(A, b, radius):
    """min ‖Ax − b‖ over ‖x‖ ≤ radius."""
    length, misfit = ridge_path(A, b)
    if length(-200) <= radius:
        return misfit(-200)
    return misfit(brentq(lambda t: length(t) - radius, -200, 200, xtol=1e-14))


def least_norm(A, b, atol):
    """min ‖x‖ over ‖Ax − b‖ ≤ atol, and inf if there is no such x."""
    length, misfit = ridge_path(A, b)
    if misfit(-200) > atol:
        return np.inf
    return length(brentq(lambda t: misfit(t) - atol, -200, 200, xtol=1e-14))


def hull_distance(points, p):
    """NNLS for (points − p)ᵀw = 0 and Σw = 1 gives a multiple of the nearest point's weights."""
    shifted = (double(points) - double(p)).T
    shifted = np.vstack([shifted.real, shifted.imag])
    system = np.vstack([shifted, np.ones(len(points))])
    weights = nnls(system, np.eye(len(system))[-1])[0]
    return norm(shifted @ weights) / weights.sum()


def hull_holds(points, p):
    """Whether a linear programme finds convex weights for p."""
    equations = np.vstack([points.T, np.ones(len(points))])
    return linprog(np.zeros(len(points)), A_eq=equations, b_eq=np.append(p, 1)).status == 0


def assert_true_answer(answer, p, atol, distance, extent, exact_point):
    """Every claim of one `Membership`. `extent(normal)` is the set's greatest Re normalᴴv."""
    p, slop = double(p), 4 * eps(float) * norm(double(p))  # the rounding of the oracle
    lower, upper = map(float, answer.distance_bounds)
    normal, offset = double(answer.hyperplane.normal), float(answer.hyperplane.offset)
    assert not (answer.inside and answer.outside)
    assert 0 <= lower <= distance + slop
    assert distance - slop <= upper
    assert norm(p - exact_point) <= upper
    assert extent(normal) <= offset
    if answer.inside:
        assert norm(p - exact_point) <= atol
    if answer.outside:
        assert np.vdot(normal, p).real > offset
        assert lower > 0


def assert_true_of_ellipsoid(answer, A, b, radius, atol):
    A, x = double(A), double(answer.coefficients)
    assert norm(x) <= radius
    distance = ellipsoid_distance(A, b, radius)
    assert_true_answer(answer, b, atol, distance, lambda y: radius * norm(A.conj().T @ y), A @ x)


def assert_true_of_hull(answer, points, p, atol):
    points, weights = double(points), double(answer.coefficients)
    assert weights.min() >= 0
    assert abs(weights.sum() - 1) <= 4 * eps(answer.coefficients.dtype)
    point = weights @ points / weights.sum()
    distance = hull_distance(points, p)
    assert_true_answer(answer, p, atol, distance, lambda y: (points @ y.conj()).real.max(), point)
