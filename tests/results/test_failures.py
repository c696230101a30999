"""Solves that cannot succeed, and what `on_failure` makes of them."""

import functools

import equinox as eqx
import jax
import numpy as np
import pytest

import tajax
from tajax import Status
from tests.oracles import assert_status_is_true
from tests.systems import double, gaussian, relative_error, system, with_spectrum

PLAIN = tajax.ConjugateTriangle(memory_bytes=0)
cut_short = functools.partial(tajax.solve, method=PLAIN, max_steps=3)


def test_too_few_steps_give_an_error_nan_or_the_best_iterate():
    A, b = system(12, 7)
    with pytest.raises(eqx.EquinoxRuntimeError, match=r"MAX_STEPS.*Raise max_steps"):
        cut_short(A, b)
    poisoned, best = cut_short(A, b, on_failure="nan"), cut_short(A, b, on_failure="ignore")
    assert poisoned.status == best.status == Status.MAX_STEPS
    assert np.isnan(poisoned.x).all() and np.isnan(poisoned.residual_norm)
    assert best.steps == 3 and not best.converged
    krylov = np.stack([np.linalg.matrix_power(A.T @ A, k) @ A.T @ b for k in range(3)], axis=1)
    assert relative_error(best.x, krylov @ np.linalg.lstsq(A @ krylov, b)[0]) < 1e-10


@pytest.mark.parametrize("field", ["x", "residual_norm", "steps", "converged", "certificate"])
def test_raise_survives_jit_whichever_field_is_used(field):
    A, b = system(12, 7)
    program = jax.jit(lambda b: getattr(cut_short(A, b), field)).lower(b).as_text()
    assert "callback" in program


def test_a_failure_raises_under_the_leak_checker_too():
    with jax.checking_leaks(), pytest.raises(Exception, match=r"tajax\.solve ran out of steps"):
        cut_short(*system(6, 5))


def test_a_failure_raises_even_if_only_the_gradient_is_used():
    A, b = system(12, 7)
    easy = np.linalg.svd(A).Vh[0]  # this gradient's own solves take one step
    with pytest.raises(Exception, match=r"tajax\.solve ran out of steps"):
        jax.block_until_ready(jax.jit(jax.grad(lambda b: cut_short(A, b).x @ easy))(b))


@pytest.mark.parametrize("on_failure", ["raise", "nan", "ignore"])
def test_a_failure_in_the_backward_pass_follows_on_failure(on_failure):
    A, _ = system(12, 7)
    easy = np.linalg.svd(A).U[:, 0]  # one step solves this, but not its gradient

    @eqx.filter_jit
    def run(b):
        return jax.value_and_grad(lambda b: cut_short(A, b, on_failure=on_failure).x.sum())(b)

    if on_failure == "raise":
        with pytest.raises(eqx.EquinoxRuntimeError, match=r"for the derivative.*MAX_STEPS"):
            run(easy)
        return
    value, gradient = run(easy)
    np.testing.assert_allclose(value, np.sum(np.linalg.pinv(A) @ easy))
    assert np.all(np.isnan(gradient) if on_failure == "nan" else np.isfinite(gradient))


@pytest.mark.thorough
def test_invalid_traced_numbers_fail_their_own_item():
    A, b = system(12, 7)
    good = {"ridge": 0.1, "weights": np.ones(12), "radius": 1.0, "rtol": 0.0, "atol": 0.0}
    cases = [good] + [good | {name: good[name] * 0 + bad} for name in good for bad in (-1, np.nan)]
    stacked = jax.tree.map(lambda *values: np.stack(values), *cases)
    solution = jax.vmap(
        lambda options: tajax.solve(A, b, method=PLAIN, on_failure="nan", **options)
    )(stacked)
    assert solution.status[0] == Status.ON_BOUNDARY and np.isfinite(solution.x[0]).all()
    assert np.all(solution.status[1:] == Status.NONFINITE) and np.isnan(solution.x[1:]).all()


@pytest.mark.parametrize("method", [None, PLAIN])
def test_a_spectrum_through_the_cutoff_ends_with_a_true_status_and_no_blow_up(method):
    rng = np.random.default_rng(0)
    for smallest in (1e-7, 1e-9, 1e-14):
        A = with_spectrum(rng, 60, 20, np.geomspace(1, smallest, 20), np.float32)
        b = gaussian(rng, 60, np.float32)
        solution = tajax.solve(A, b, method=method, rtol=0, atol=1e-12, on_failure="ignore")
        assert_status_is_true(solution, A, b, atol=1e-12)
        assert solution.status != Status.SOLVED
        assert np.linalg.norm(b - double(A) @ double(solution.x)) < np.linalg.norm(b)
        assert np.linalg.norm(solution.x) < np.linalg.norm(b) / np.finfo(np.float32).eps


def test_an_answer_beyond_the_dtype_is_not_converged():
    A, b = system(60, 20, dtype=np.float32)
    solve = functools.partial(tajax.solve, rtol=0, on_failure="ignore")
    assert solve(1e-25 * A, 1e25 * b).status == Status.NONFINITE
    assert solve(1e25 * A, 1e-25 * b).status == Status.STALLED


def test_a_small_singular_value_is_not_mistaken_for_convergence():
    for method in (None, PLAIN):
        solution = tajax.solve(np.diag([1, 1e-8]), np.array([1, 1e-8]), method=method)
        np.testing.assert_allclose(solution.x, [1, 1], rtol=1e-7)
