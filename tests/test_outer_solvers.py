"""A solve inside the libraries that people wrap around one."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix as optx
import pytest
import scipy.linalg

import tajax
from benchmarks.real_matrices import real_system
from tests.oracles import along
from tests.systems import double, relative_error

TIMES = np.linspace(0, 3, 20)
DECAY = 2 * np.exp(-TIMES / 2) + np.exp(-3 * TIMES)
RATES, START = [0.5, 3], np.array([0.4, 2])


@pytest.fixture(autouse=True)
def _usual_promotion():
    """These libraries mix integers with floats, and ranks."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def misfit(rates, options):
    """Variable projection: the amplitudes are solved for, and only the rates are searched."""
    F = jnp.exp(-jnp.outer(TIMES, rates))
    return F @ tajax.solve(F, DECAY, **options).x - DECAY


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(
    ("solver", "options"),
    [
        (optx.LevenbergMarquardt, {}),
        (optx.GaussNewton, {"ridge": 1e-14, "weights": 1 + TIMES}),
        (optx.Dogleg, {"method": tajax.ConjugateTriangle(memory_bytes=0)}),
        (optx.LevenbergMarquardt, {"bounds": (0, 10)}),
        (optx.LevenbergMarquardt, {"radius": 10.0}),
    ],
)
def test_optimistix_fits_the_rates_of_two_decays(solver, options):
    found = optx.least_squares(lambda k, _: misfit(k, options), solver(1e-9, 1e-9), START)
    np.testing.assert_allclose(found.value, RATES, rtol=1e-6)


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("solver", [optx.BFGS, optx.NonlinearCG])
def test_optimistix_minimises_through_a_solve(solver):
    def loss(rates, _):
        return 1e3 * jnp.sum(misfit(rates, {}) ** 2)

    found = optx.minimise(loss, solver(1e-10, 1e-10), START, max_steps=100_000)
    np.testing.assert_allclose(found.value, RATES, rtol=1e-3)


def test_a_linearisation_on_zeros_gives_zero_but_a_real_failure_raises():
    linear = jax.linearize(jax.jit(lambda rates: misfit(rates, {"ridge": 0.1})), START)[1]
    apply = jax.jit(lambda linear, change: linear(change))
    np.testing.assert_array_equal(apply(jax.tree.map(jnp.zeros_like, linear), START), 0 * DECAY)
    with pytest.raises(Exception, match=r"for the derivative.*NONFINITE"):
        jax.block_until_ready(apply(linear, START * np.nan))


def test_optaxs_lbfgs_searches_its_lines_through_a_solve():
    def loss(rates):
        return jnp.sum(misfit(rates, {}) ** 2)

    optimiser = optax.lbfgs()

    @jax.jit
    def step(rates, state):
        value, gradient = optax.value_and_grad_from_state(loss)(rates, state=state)
        update, state = optimiser.update(
            gradient, state, rates, value=value, grad=gradient, value_fn=loss
        )
        return rates + update, state

    rates, state = START, jax.tree.map(np.asarray, optimiser.init(START))
    for _ in range(30):
        rates, state = step(rates, state)
    np.testing.assert_allclose(rates, RATES, rtol=1e-5)


@pytest.mark.thorough
def test_diffrax_integrates_and_differentiates_a_field_that_solves():
    """M y′ = −B y in the least-squares sense, whose solution is exp(−t M⁺B) y₀."""
    rng = np.random.default_rng(0)
    (M, B, change), y0 = rng.standard_normal((3, 5, 3)), np.ones(3)

    def total(M):
        term = diffrax.ODETerm(lambda t, y, M: tajax.solve(M, -B @ y).x)
        return diffrax.diffeqsolve(term, diffrax.Heun(), 0, 1, 1e-3, y0, M).ys.sum()

    def exact(M):
        return np.sum(scipy.linalg.expm(-np.linalg.pinv(M) @ B) @ y0)

    value, gradient = jax.jit(jax.value_and_grad(total))(M)
    np.testing.assert_allclose(value, exact(M), rtol=1e-5)
    np.testing.assert_allclose(np.vdot(gradient, change), along(exact, M, change), rtol=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["digit pixels", "raw house table, one-hot"])
def test_a_hessian_and_a_levenberg_marquardt_fit_run_on_real_float32_features(name):
    """The targets are a mixture of the columns, bent by a power that the fit has to find."""
    A = real_system(name)[0].astype(np.float32)
    straight = 1 + double(A) @ (1 / (1 + np.abs(A).max(axis=0)))
    A, bent = np.c_[A, np.ones(len(A), np.float32)], np.float32(straight**2)

    def residual(power, _=None):
        b = bent**power / jnp.std(bent**power)
        return A @ tajax.solve(A, b).x - b

    def exact(power):
        b = double(bent) ** power / np.std(double(bent) ** power)
        unit = double(A) / np.maximum(np.linalg.norm(double(A), axis=0), 1)
        return np.sum((unit @ np.linalg.lstsq(unit, b, rcond=1e-9)[0] - b) ** 2)

    start = np.float32(0.8)
    curvature = jax.jit(jax.hessian(lambda power: jnp.sum(residual(power) ** 2)))(start)
    assert relative_error(curvature, along(exact, 0.8, 1.0, order=2, step=1e-2)) < 1e-2
    with jax.enable_x64(False):
        found = optx.least_squares(residual, optx.LevenbergMarquardt(1e-3, 1e-3), start)
    np.testing.assert_allclose(found.value, 0.5, atol=1e-2)
