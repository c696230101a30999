import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import subjaxprs

import tajax
from tests.systems import KINDS, assert_accurate, gaussian, system


def factor_shapes(function, *arguments):
    """The shape of each Cholesky factorisation in a function's program."""

    def search(jaxpr):
        yield from (e.outvars[0].aval.shape for e in jaxpr.eqns if e.primitive.name == "cholesky")
        for inner in subjaxprs(jaxpr):
            yield from search(inner)

    return list(search(jax.make_jaxpr(function)(*arguments).jaxpr))


def test_one_factor_serves_all_right_hand_sides_and_derivative_solves():
    def loss(A, b):
        return jax.vmap(lambda b: tajax.solve(A, b).x)(b).sum()

    assert factor_shapes(jax.grad(loss, (0, 1)), np.ones((9, 5)), np.ones((7, 9))) == [(5, 5)]


def test_a_prepared_matrix_is_not_factored_again():
    prepared = jax.eval_shape(tajax.prepare, np.ones((9, 5)))
    gradient = jax.grad(lambda b, A: tajax.solve(A, b).x.sum())
    assert factor_shapes(gradient, np.ones(9), prepared) == []


def test_plain_steps_finish_an_easy_system_and_the_factor_a_hard_one():
    easy, b = system(400, 400, condition=1.2)
    hard, _ = system(400, 400, condition=1e3)
    plain, rounded = tajax.solve(easy, b), tajax.solve(hard, b)
    assert_accurate(plain, easy, b)
    assert_accurate(rounded, hard, b)
    # With the factor first either would take two steps, and without it the hard one 400.
    assert 10 < plain.steps < rounded.steps < 50


def test_a_batch_whose_factors_do_not_fit_is_solved_without_them():
    A, b = map(np.stack, zip(*(system(9, 5, seed=seed) for seed in range(3)), strict=True))
    method = tajax.RoundedTriangle(memory_bytes=4 * 5 * 5 * 8)
    solve = jax.vmap(lambda A, b: tajax.solve(A, b, method=method))
    solutions = solve(A, b)
    assert np.all(solutions.steps == 5)  # a factor would take two
    for item in range(3):
        assert_accurate(jax.tree.map(lambda a, item=item: a[item], solutions), A[item], b[item])


def test_a_function_can_be_rounded():
    A, b = system(40, 20, rank=17, condition=100)
    solution = tajax.solve(KINDS["function"](A), b, method=tajax.RoundedTriangle())
    assert_accurate(solution, A, b)
    assert solution.steps < 6


def test_a_lucky_cholesky_factor_does_not_hide_a_dependent_column():
    """Indicator columns add up to the intercept, yet rounding often leaves AᴴA definite."""
    rng = np.random.default_rng(0)
    for _ in range(40):
        groups = np.eye(4)[rng.integers(4, size=900)]
        A = (np.c_[np.ones(900), groups] * rng.uniform(0.1, 1)).astype(np.float32)
        b = gaussian(rng, 900, np.float32) + 1
        assert_accurate(tajax.solve(jnp.asarray(A), b), A, b, rank=4)
