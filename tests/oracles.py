"""Closed forms and finite differences in NumPy, for the objectives of `solve`."""

import jax
import numpy as np
import scipy.linalg
import scipy.optimize

from tests.systems import C, double, eps, gaussian


def minimiser(A, b, *, x0=None, ridge=0.0, weights=None, radius=np.inf, cutoff=1e-9):
    """The answer by an SVD. Singular values below cutoff ‖A‖ count as zero."""
    root = np.ones(len(A)) if weights is None else np.sqrt(weights)
    A, b = root[:, None] * double(A), root * double(b)
    left, values, right = np.linalg.svd(A, full_matrices=False)
    rank = np.sum(values > cutoff * values[0])
    basis, values, parts = right[:rank].conj().T, values[:rank], left[:, :rank].conj().T @ b

    def at(multiplier):
        return basis @ (values * parts / (values**2 + ridge + multiplier))

    if np.linalg.norm(at(0)) > radius:
        upper = 2 * np.linalg.norm(values * parts) / radius
        excess = lambda multiplier: np.linalg.norm(at(multiplier)) - radius  # noqa: E731
        return at(scipy.optimize.brentq(excess, 0, upper, xtol=1e-300, rtol=1e-15, maxiter=500))
    if x0 is None or ridge > 0:
        return at(0)
    free = x0 - basis @ (basis.conj().T @ x0)
    room = np.sqrt(radius**2 - np.linalg.norm(at(0)) ** 2)
    return at(0) + free * (1 if np.linalg.norm(free) <= room else room / np.linalg.norm(free))


def penalised(A, b, ridge, *, weights=None, cutoff=1e-6):
    """The answer with a ridge for each feature, as rows. Columns keep a length near 1."""
    root = np.ones(len(A)) if weights is None else np.sqrt(weights)
    ridge = np.broadcast_to(ridge, A.shape[1])
    scales = 1 / np.sqrt(1 + ridge)
    stacked = np.r_[root[:, None] * double(A), np.diag(np.sqrt(ridge))] * scales
    return scales * np.linalg.lstsq(stacked, np.pad(root * double(b), (0, len(ridge))), cutoff)[0]


def constrained(A, b, C, d, *, ridge=0.0, weights=None, cutoff=1e-6):
    """The shortest minimiser with Cx = d, by the null-space method."""
    root, n = np.ones(len(A)) if weights is None else np.sqrt(weights), A.shape[1]
    A = np.r_[root[:, None] * double(A), np.sqrt(ridge) * np.eye(n)]
    b = np.pad(root * double(b), (0, n))
    x, null = (
        np.linalg.lstsq(double(C), double(d), 1e-6)[0],
        scipy.linalg.null_space(double(C), 1e-6),
    )
    if not null.size:
        return x
    inverse = scipy.linalg.pinv(A @ null, atol=cutoff * np.linalg.norm(A, 2), rtol=0)
    return x + null @ inverse @ (b - A @ x)


def gaussian_members(A, b, queries, ridge, weights=None):
    """The members of a posterior, by an SVD of the rows with the ridge's. NaN is undefined."""
    weights, n = np.ones(len(A)) if weights is None else double(weights), A.shape[1]
    ridge, live = np.broadcast_to(np.ravel(double(ridge)), n), weights > 0
    A, b = (np.sqrt(weights[live]) * double(part)[live].T for part in (A, b))
    A, b, queries = A.T, b.T, double(queries)
    _, values, right = np.linalg.svd(np.r_[A, np.diag(np.sqrt(ridge))], full_matrices=False)
    kept = values > 1e-6 * values[0] * (not ridge.all())
    root = right[kept].conj().T / values[kept]
    x, logdet = root @ ((A @ root).conj().T @ b), 2 * np.log(values[kept]).sum()
    misfit, freedom = np.sum(abs(b - A @ x) ** 2, axis=0), len(A) - np.sum(abs(A @ root) ** 2)
    noise = misfit / freedom if freedom > 1e-9 else misfit * np.nan
    halves, turn = (1, np.pi) if np.iscomplexobj(x) else (0.5, 2 * np.pi)
    logs = np.log(ridge).sum() + np.log(weights[live]).sum() if ridge.all() else np.nan
    total = len(A) * np.log(turn) + logdet - logs + misfit + ridge @ abs(x) ** 2
    return {
        "x": x,
        "logdet": logdet,
        "covariance": root @ root.conj().T,
        "variance": np.sum(abs(queries @ root) ** 2, axis=1),
        "standard_errors": np.sqrt(np.multiply.outer(np.sum(abs(root) ** 2, axis=1), noise)),
        "log_evidence": -halves * total,
    }


def along(function, arguments, direction, order=1, step=1e-3, one_sided=False):
    """A derivative of `function(arguments + t direction)` at t = 0, from a polynomial fit."""
    nodes = np.arange(7.0) if one_sided else np.arange(-3.0, 4.0)
    values = [
        function(jax.tree.map(lambda a, d, t=t: a + t * step * d, arguments, direction))
        for t in nodes
    ]
    coefficients = np.linalg.solve(np.vander(nodes, increasing=True), np.array(values))
    return coefficients[order] * order / step**order  # order! = order for 1 and 2


def random_like(rng, tree):
    return jax.tree.map(lambda a: gaussian(rng, np.shape(a), np.asarray(a).dtype), tree)


def pairing(gradient, direction):
    """The change that a JAX gradient predicts along a direction, complex ones included."""
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(direction), strict=True)
    return sum(np.sum(np.asarray(g) * d).real for g, d in pairs)


def assert_status_is_true(solution, A, b, *, rtol=0.0, atol=0.0):
    """Check the promise of a status, and the certificate, in extended precision."""
    x, precision = np.asarray(solution.x), eps(solution.x.dtype)
    wide = np.clongdouble if np.iscomplexobj(x) else np.longdouble
    A_norm = np.longdouble(np.linalg.norm(double(A), 2))
    A, b, x = (np.asarray(value).astype(wide) for value in (A, b, x))
    norm = lambda v: np.sqrt(np.sum(np.abs(v) ** 2))  # noqa: E731
    residual = b - A @ x
    rounding = C * precision * (norm(b) + A_norm * norm(x))
    if str(solution.status) == "SOLVED":
        assert norm(residual) <= atol + rtol * norm(b) + rounding
    if str(solution.status) == "LEAST_SQUARES":
        assert norm(A.conj().T @ residual) <= A_norm * (rtol * norm(residual) + rounding)
    assert abs(float(solution.residual_norm) - norm(residual)) <= rounding
    y = np.asarray(solution.certificate.direction).astype(wide)
    radius = float(solution.certificate.radius)
    assert 0 <= radius < np.inf
    assert radius == 0 or np.vdot(y, b).real >= radius * norm(A.conj().T @ y)
