"""Every pair of differentiation modes × `vmap` or none × each argument and all × each function.

Every cell is traced. A sample, in which each function, pair, argument and batching appears, is also
run, and held against finite differences of NumPy's answer. To add a function or an option, give it
a line in `FUNCTIONS`.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from jax.experimental.sparse import BCOO

import tajax
from tests.oracles import along, constrained, minimiser, penalised, random_like

M, N = 5, 3
rng = np.random.default_rng(0)
POINT = {
    "A": rng.standard_normal((M, N)),
    "b": 3 * rng.standard_normal(M),
    "x0": rng.standard_normal(N),
    "ridge": np.array(0.3),
    "weights": rng.uniform(0.5, 2, M),
    "radius": np.array(0.3),
    "upper": np.array([-0.5, 9.0, 9.0]),
    "ridges": np.array([0.3, 0.1, 2]),
    "own": rng.uniform(0.5, 2, (M, 2)),
    "C": rng.uniform(0.5, 2, (1, N)),
    "d": np.ones(1),
}
FIRST, SECOND = (jax.tree.map(lambda d: 0.2 * d, random_like(rng, POINT)) for _ in range(2))
# A change of A keeps the rank of A @ THIN, which is 2.
THIN = np.array([[1.0, 0, 1], [0, 1, 2], [0, 0, 0]])
EVERY_ENTRY = np.argwhere(np.ones((M, N)))
PLAIN = tajax.ConjugateTriangle(memory_bytes=0)


def bounded(A, b, upper):
    return scipy.optimize.lsq_linear(A, b, (-np.inf, upper), "bvls", tol=1e-15).x


def truncated(A, b):
    return np.linalg.pinv(A, rtol=RCOND) @ b


RCOND = float(np.sqrt(np.prod(np.linalg.svdvals(POINT["A"])[1:])) / np.linalg.norm(POINT["A"], 2))


def refitted(A, b, ridge, weights):
    without = (np.where(np.arange(M) == row, 0, weights) for row in range(M))
    return b - np.einsum("ij,ij->i", A, [minimiser(A, b, ridge=ridge, weights=w) for w in without])


def predicted(A, b, ridge, weights=None):
    mean, level = (np.average(part, axis=0, weights=weights) for part in (A, b))
    return (A - mean) @ minimiser(A - mean, b - level, ridge=ridge, weights=weights) + level


def refitted_with_intercept(A, b, ridge):
    others = (np.arange(M) != row for row in range(M))
    return b - np.array([predicted(A, b, ridge, 1.0 * w)[row] for row, w in enumerate(others)])


def on_simplex(A, b, C):
    """The best of the minimisers that hold some entries at 0 and are feasible."""
    held = (np.eye(N)[list(some)] for k in range(N) for some in itertools.combinations(range(N), k))
    xs = (constrained(A, b, np.r_[C, rows], np.eye(1 + len(rows))[0]) for rows in held)
    return min((x for x in xs if x.min() > -1e-12), key=lambda x: np.linalg.norm(A @ x - b))


def gaussian_posterior(A, b, ridge, weights):
    covariance = np.linalg.inv(A.T * weights @ A + ridge * np.eye(N))
    evidence = scipy.stats.multivariate_normal(cov=A @ A.T / ridge + np.diag(1 / weights)).logpdf(b)
    return np.r_[evidence, np.diag(A @ covariance @ A.T), covariance @ A.T @ (weights * b)]


def members(posterior, A):
    evidence, x = posterior.log_evidence, posterior.solution.x
    return jnp.concatenate([evidence[None], posterior.variance(A), x])


def streamed(A, b, weights):
    stream = tajax.Stream(N).add(A[:2], b[:2], 2 * weights[:2]).forget(0.5)
    return stream.add(A[2:], b[2:], weights[2:])


def by_equinox(A, b, ridge):
    layer = tajax.nn.LeastSquares(learn_ridge=True)
    return eqx.tree_at(lambda layer: layer.log_ridge, layer, jnp.log(ridge))(A, b, A)


def by_flax(A, b, ridge):
    layer = tajax.nnx.LeastSquares(learn_ridge=True)
    layer.log_ridge = layer.log_ridge.replace(jnp.log(ridge))
    return layer(A, b, A)


def with_norm(solution):
    return jnp.append(solution.x, solution.residual_norm)


def with_exact_norm(A, b, ridge, weights):
    x = minimiser(A, b, ridge=ridge, weights=weights)
    return np.append(x, np.linalg.norm(np.sqrt(weights) * (b - A @ x)))


class Function(NamedTuple):
    arguments: str
    ours: Callable
    exact: Callable


FUNCTIONS = {
    "solve": Function(
        "A b ridge weights",
        lambda A, b, **options: with_norm(tajax.solve(A, b, **options)),
        with_exact_norm,
    ),
    "solve wide": Function(
        "A b x0",
        lambda A, b, x0: tajax.solve((A @ THIN).T, x0, x0=b).x,
        lambda A, b, x0: minimiser((A @ THIN).T, x0, x0=b),
    ),
    "radius": Function(
        "A b radius", lambda A, b, radius: tajax.solve(A, b, radius=radius).x, minimiser
    ),
    "bounds": Function(
        "A b upper", lambda A, b, upper: tajax.solve(A, b, bounds=(-np.inf, upper)).x, bounded
    ),
    "feature ridge": Function(
        "b ridges",
        lambda b, ridges: tajax.solve(POINT["A"], b, ridge=ridges).x,
        lambda b, ridges: penalised(POINT["A"], b, ridges),
    ),
    "target weights": Function(
        "A own",
        lambda A, own: tajax.solve(A, np.c_[POINT["b"], POINT["b"]], weights=own).x.T,
        lambda A, own: np.array([minimiser(A, POINT["b"], weights=w) for w in own.T]),
    ),
    "equality": Function(
        "A C d",
        lambda A, C, d: tajax.solve(A, POINT["b"], equality=(C, d)).x,
        lambda A, C, d: constrained(A, POINT["b"], C, d),
    ),
    "simplex": Function(
        "A C",
        lambda A, C: tajax.solve(A, POINT["b"], equality=(C, np.ones(1)), bounds=(0, np.inf)).x,
        lambda A, C: on_simplex(A, POINT["b"], C),
    ),
    "posterior": Function(
        "A b ridge weights",
        lambda A, b, **options: members(tajax.posterior(A, b, **options), A),
        gaussian_posterior,
    ),
    "stream": Function(
        "A b ridge weights",
        lambda A, b, ridge, weights: members(streamed(A, b, weights).posterior(ridge=ridge), A),
        gaussian_posterior,
    ),
    "thin stream": Function(
        "A b",
        lambda A, b: streamed(A @ THIN, b, np.ones(M)).solve().x,
        lambda A, b: minimiser(A @ THIN, b),
    ),
    "intercept": Function(
        "A ridge",
        lambda A, ridge: tajax.leave_one_out(A, POINT["b"], ridge=ridge, intercept=True),
        lambda A, ridge: refitted_with_intercept(A, POINT["b"], ridge),
    ),
    "sparse": Function(
        "A b",
        lambda A, b: tajax.solve(BCOO((A.ravel(), EVERY_ENTRY), shape=(M, N)), b).x,
        minimiser,
    ),
    "operator": Function(
        "A b",
        lambda A, b: tajax.solve(tajax.Operator(lambda x: A @ x, jnp.zeros(N)), b, method=PLAIN).x,
        minimiser,
    ),
    "prepare": Function(
        "A b",
        lambda A, b: tajax.solve(tajax.prepare(A @ THIN), b).x,
        lambda A, b: minimiser(A @ THIN, b),
    ),
    "lstsq": Function("A b", lambda A, b: tajax.lstsq(A, b)[0], minimiser),
    "rcond": Function("A b", lambda A, b: tajax.lstsq(A, b, RCOND)[0], truncated),
    "leave_one_out": Function("A b ridge weights", tajax.leave_one_out, refitted),
    "fit": Function(
        "A b ridge weights", lambda A, b, **options: tajax.nn.fit(A, b, **options)(A), predicted
    ),
    "equinox layer": Function("A b ridge", by_equinox, predicted),
    "flax layer": Function("A b ridge", by_flax, predicted),
    "lineax": Function(
        "A b",
        lambda A, b: (
            lx.linear_solve(lx.MatrixLinearOperator(A), b, tajax.interop.LineaxSolver()).value
        ),
        minimiser,
    ),
}

# Each maps a function to its Jacobian, and so puts a `vmap` of its own around the solve's rule.
MODES = {"forward": jax.jacfwd, "reverse": jax.jacrev}
PAIRS = list(itertools.product(MODES, repeat=2))


class Cell(NamedTuple):
    function: str
    moving: tuple[str, ...]
    outer: str
    inner: str
    batched: bool

    def __str__(self):
        names = self.function, "+".join(self.moving), f"{self.outer} over {self.inner}"
        return "-".join(names) + "-vmap" * self.batched

    @property
    def point(self):
        return {name: POINT[name] for name in FUNCTIONS[self.function].arguments.split()}

    def along(self, point, direction, step):
        return point | {name: point[name] + step * direction[name] for name in self.moving}

    def derivatives(self):
        """From the arguments, the slope along FIRST and the slope of that along SECOND."""
        at = unbatched(self._replace(batched=False))
        axes = {name: 0 if name in self.moving else None for name in self.point}
        return jax.vmap(at, (axes,)) if self.batched else at

    def arguments(self):
        twice = {name: np.stack(2 * [POINT[name]]) for name in self.moving}
        return self.point | twice if self.batched else self.point


@functools.cache
def jitted(name):
    """One for all cells, which so share whatever JAX has traced of it."""
    return jax.jit(lambda point: FUNCTIONS[name].ours(**point))


@functools.lru_cache(maxsize=1)
def unbatched(cell):
    """Jitted, so that the next cell, which is its batch, starts from its trace."""

    @jax.jit
    def at(point):
        def loss(first, second):
            moved = cell.along(cell.along(point, FIRST, first), SECOND, second)
            return jnp.sum(jnp.sin(jitted(cell.function)(moved)))

        def slope(second):
            return 2 * [MODES[cell.inner](loss)(0.0, second)]

        return MODES[cell.outer](slope, has_aux=True)(0.0)[::-1]

    return at


def choices(name):
    arguments = FUNCTIONS[name].arguments.split()
    return [*((argument,) for argument in arguments), tuple(arguments)]


def cells(name):
    rows = itertools.product(choices(name), PAIRS, (False, True))
    return [Cell(name, moving, *pair, batched) for moving, pair, batched in rows]


def sample():
    """All arguments of each function together, and each argument alone in some function."""
    alone = {
        (argument,): name for name in reversed(FUNCTIONS) for (argument,) in choices(name)[:-1]
    }
    rows = [(name, choices(name)[-1]) for name in FUNCTIONS] + [(n, a) for a, n in alone.items()]
    columns = itertools.cycle(itertools.product((False, True), PAIRS))
    return [Cell(*row, *pair, batched) for row, (batched, pair) in zip(rows, columns, strict=False)]


@pytest.mark.thorough
@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_second_derivative_can_be_traced(name):
    for cell in cells(name):
        shapes = jax.eval_shape(cell.derivatives(), cell.arguments())
        assert [part.shape for part in shapes] == 2 * [(2,) * cell.batched], str(cell)


@pytest.mark.thorough(after=2)
@pytest.mark.parametrize("cell", sample(), ids=str)
def test_first_and_second_derivatives_agree_with_finite_differences(cell):
    def loss(point):
        return np.sum(np.sin(FUNCTIONS[cell.function].exact(**point)))

    zero = jax.tree.map(np.zeros_like, cell.point)
    first, second = (cell.along(zero, direction, 1) for direction in (FIRST, SECOND))
    slope, curvature = jax.jit(cell.derivatives())(cell.arguments())
    np.testing.assert_allclose(slope, along(loss, cell.point, first), rtol=1e-7)
    expected = along(lambda point: along(loss, point, first), cell.point, second)
    np.testing.assert_allclose(curvature, expected, rtol=1e-5)


def test_the_hessian_in_b_alone_is_that_of_the_closed_form():
    A = np.array([[2.0, 0], [0, 4], [0, 0]])
    hessian = jax.hessian(lambda b: jnp.sum(tajax.solve(A, b).x ** 2))
    np.testing.assert_allclose(jax.jit(hessian)(np.ones(3)), np.diag([1 / 2, 1 / 8, 0]), atol=1e-15)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["radius", "bounds", "rcond", "leave_one_out"])
def test_a_second_derivative_passes_through_a_scan_with_one_matrix(name):
    point, ours, exact = Cell(name, (), "", "", False).point, jitted(name), FUNCTIONS[name].exact
    sides = np.stack([POINT["b"], 2 * POINT["b"]])

    def loss(step):
        A = point["A"] + step * FIRST["A"]
        return jnp.sin(jax.lax.map(lambda b: ours(point | {"A": A, "b": b}), sides)).sum()

    def exact_loss(A):
        return sum(np.sin(exact(**point | {"A": A, "b": b})).sum() for b in sides)

    expected = along(exact_loss, point["A"], FIRST["A"], order=2)
    np.testing.assert_allclose(jax.jit(jax.grad(jax.grad(loss)))(0.0), expected, rtol=1e-5)


def test_a_truncated_solution_is_transposed_in_b():
    transposed = jax.linear_transpose(lambda b: tajax.lstsq(POINT["A"], b, RCOND)[0], POINT["b"])
    expected = truncated(POINT["A"], np.eye(M)).T @ POINT["x0"]
    np.testing.assert_allclose(jax.jit(transposed)(POINT["x0"])[0], expected)


def test_a_solve_with_no_derivative_holds_one_loop_of_steps():
    program = jax.jit(lambda A, b: tajax.solve(A, b).x).lower(POINT["A"], POINT["b"])
    assert program.as_text(debug_info=True).count('steps/while"') == 1
