"""JAX's debugging switches, and a solve inside someone else's derivative rule."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tajax
from tests.test_transformations import all_switches

# A repeated column, on which the first factor that a solve tries is NaN.
A, B = jnp.array([[1.0, 1, 0], [1, 1, 0], [0, 0, 4], [0, 0, 0]]), jnp.ones(4)
INVERSE = np.linalg.pinv(A)


def total(A, b):
    return tajax.solve(A, b).x.sum()


@contextlib.contextmanager
def without_jit_nan_or_inf():
    """With the transfer guard too, JAX refuses the constants of any backward pass."""
    with jax.disable_jit(), jax.debug_nans(True), jax.debug_infs(True), jax.checking_leaks():
        yield


SWITCHES = {
    "transfers": lambda: jax.transfer_guard("disallow"),
    "nans": lambda: jax.debug_nans(True),
    "infs": lambda: jax.debug_infs(True),
    "no jit": without_jit_nan_or_inf,
}
JITTED = jax.jit(total)


@pytest.mark.parametrize("function", [total, JITTED], ids=["eager", "jitted"])
@pytest.mark.parametrize("switch", SWITCHES)
def test_no_switch_blames_a_healthy_solve_or_its_gradient(switch, function):
    one = jnp.ones(())
    with SWITCHES[switch]():
        value, pull_back = jax.vjp(function, A, B)
        gradient = pull_back(one)[1]
    assert_allclose(value, (INVERSE @ np.ones(4)).sum())
    assert_allclose(gradient, INVERSE.sum(axis=0), atol=1e-14)


@pytest.mark.thorough
def test_the_other_functions_pass_all_switches_and_jaxs_own_checks():
    with all_switches(), jax.enable_checks(True):
        x = tajax.lstsq(A, B)[0]
        prediction = tajax.nn.fit(A, B, ridge=0.0)(A)
        inside = tajax.in_ellipsoid(A, B, 1.0, atol=1e-3).inside
    assert_allclose(x, INVERSE @ np.ones(4))
    assert_allclose(prediction, B)
    assert not inside


def test_debug_nans_still_reports_a_failed_solve():
    bad = B * jnp.nan
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="solve returned NaN"):
        tajax.solve(A, bad, on_failure="nan")


def test_a_solve_serves_in_a_custom_jvp_and_in_a_custom_linear_solve():
    square = np.array([[2.0, 1], [0, 4]])

    @jax.custom_jvp
    def inverse(b):
        return jnp.linalg.solve(square, b)

    inverse.defjvp(lambda b, db: (inverse(*b), tajax.solve(square, *db).x))

    def implicit(b):
        solves = (lambda _, b, M=M: tajax.solve(M, b).x for M in (square, square.T))
        return jax.lax.custom_linear_solve(lambda x: square @ x, b, *solves)

    for function in (inverse, implicit):
        assert_allclose(
            jax.jit(jax.jacrev(function))(np.ones(2)), np.linalg.inv(square), atol=1e-15
        )


def test_xla_does_none_of_the_solve_while_it_compiles_a_constant_matrix():
    A, b = np.random.default_rng(0).standard_normal((600, 30)), np.ones(600)

    def operations(solve, *arguments):
        return jax.jit(solve).lower(*arguments).compile().cost_analysis()["flops"]

    given = operations(lambda A, b: tajax.solve(A, b).x, A, b)
    assert operations(lambda b: tajax.solve(A, b).x, b) == pytest.approx(given, rel=0.01)
