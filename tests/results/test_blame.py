"""A failure says which argument caused it, and where it can, which entry."""

import os
import subprocess
import sys
import traceback

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

import tajax

A, B = np.array([[2.0, 0], [0, 4], [0, 0]]), np.ones(3)
PLAIN = tajax.ConjugateTriangle(memory_bytes=0)
GOOD = {"A": A, "b": B, "x0": np.zeros(2), "weights": B, "ridge": 0.5, "rtol": 0.0, "atol": 0.0}


def spoilt(array, index, value=np.nan):
    array = np.array(array)
    array[index] = value
    return array


def first_line(function, *arguments, **keywords):
    with pytest.raises(eqx.EquinoxRuntimeError) as caught:
        function(*arguments, **keywords)
    assert len(str(caught.value).splitlines()) == 2
    return str(caught.value).splitlines()[0]


@jax.jit
def x_of(arguments):
    return tajax.solve(**arguments).x


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"A": spoilt(A, (2, 1), -np.inf)}, "A[2, 1] is -inf"),
        ({"b": jnp.array([1, np.nan, np.nan])}, "b[1] is NaN, the first of 2"),
        ({"x0": np.array([0, np.nan])}, "x0[1] is NaN"),
        ({"b": np.array([np.nan, 1, np.inf]), "weights": np.array([0.0, 1, 1])}, "b[2] is inf."),
        ({"A": 1e-300 * A, "b": 1e300 * B, "ridge": 0.0}, "its answer overflows"),
    ],
)
def test_an_eager_solve_names_the_entry(change, words):
    assert words in first_line(tajax.solve, **GOOD | change)


@pytest.mark.thorough
def test_an_entry_of_a_sparse_matrix_an_operator_or_a_layer_has_the_name_that_the_user_knows():
    sparse = BCOO((np.array([2.0, np.nan]), np.array([[0, 0], [2, 1]])), shape=(3, 2))
    assert "A[2, 1] is NaN" in first_line(tajax.solve, sparse, B, method=PLAIN)
    operator = tajax.Operator(lambda x: {"top": 2 * x}, jnp.zeros(3))
    b = {"top": spoilt(B, 2)}
    assert "b['top'][2] is NaN" in first_line(tajax.solve, operator, b, method=PLAIN)
    layer = tajax.nn.LeastSquares()
    assert "support_features[1, 0] is NaN" in first_line(layer.fit, spoilt(A, (1, 0)), B)


def test_the_entry_is_named_under_grad_and_vmap_too():
    def losses(weights):
        return jax.vmap(lambda w: tajax.solve(A, B, weights=w).x.sum())(weights).sum()

    weights = spoilt(np.ones((2, 3)), (1, 2), -1)
    assert "weights[2] is -1.0 in item 1 of the batch" in first_line(jax.grad(losses), weights)


@pytest.mark.parametrize("name", GOOD)
def test_under_jit_the_argument_is_named(name):
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=rf"NONFINITE\): {name} "):
        x_of(GOOD | {name: GOOD[name] * np.nan}).block_until_ready()


def test_nan_in_a_long_matrix_is_laid_to_the_matrix():
    long = spoilt(np.ones((4096, 4), np.float32), (7, 3))
    with pytest.raises(eqx.EquinoxRuntimeError, match="A holds NaN"):
        eqx.filter_jit(tajax.solve)(long, np.ones(4096, np.float32))


def test_an_eager_error_points_at_no_earlier_call():
    def earlier(b):
        return tajax.solve(A, b).x

    def later(b):
        return tajax.solve(A, b).x

    earlier(B)
    with pytest.raises(eqx.EquinoxRuntimeError) as caught:
        later(spoilt(B, 0))
    assert "in earlier" not in "".join(traceback.format_exception(caught.value))
    with pytest.raises(eqx.EquinoxRuntimeError, match=r"\(NONFINITE\): b holds"):
        eqx.filter_jit(later)(spoilt(B, 0))


def test_only_the_three_documented_ways_to_fail_are_accepted():
    with pytest.raises(ValueError, match="on_failure is 'raise alone'"):
        tajax.solve(A, B, on_failure="raise alone")


def test_a_check_that_does_not_raise_leaves_a_failed_status_and_nan(monkeypatch):
    """As on a TPU, whose runtime drops the error of a callback and goes on with dummy values."""
    monkeypatch.setattr("tajax._results.failure._check", lambda _, worst: jnp.zeros_like(worst))
    solution = jax.jit(lambda b: tajax.solve(A[:, ::-1] + 1, b, method=PLAIN, max_steps=1))(B)
    assert solution.status == tajax.Status.MAX_STEPS and np.isnan(solution.x).all()


IN_ANOTHER_MODE = """
import jax, numpy as np, tajax
rows = jax.NamedSharding(jax.make_mesh((2,), ("rows",)), jax.P("rows"))
rng = np.random.default_rng(0)
A, b = jax.device_put((rng.standard_normal((8, 3)), rng.standard_normal(8)), rows)
solve = lambda A, b: tajax.solve(A, b, method=tajax.ConjugateTriangle(0), max_steps=1)
for solution in (solve(A, b), jax.jit(solve)(A, b)):
    print(solution.status, solution.converged, solution.steps, np.isnan(solution.x).all())
"""


@pytest.mark.thorough
@pytest.mark.parametrize("mode", ["nan", "off"])
def test_equinoxs_other_modes_give_a_failed_status(mode):
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count=2"
    environment = os.environ | {"EQX_ON_ERROR": mode, "XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"}
    output = subprocess.check_output([sys.executable, "-c", IN_ANOTHER_MODE], env=environment)
    assert output.decode().splitlines() == 2 * ["MAX_STEPS False 1 True"]
