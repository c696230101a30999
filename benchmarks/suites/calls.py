"""What one call costs: on a prepared matrix, without `jit`, through `lstsq`, and the first time."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import lineax
import numpy as np
from jax import Array

import tajax
from benchmarks.problems import cotangent_like, dense_system
from benchmarks.references import ALLOWED, dense_checks, near, step_checks
from benchmarks.solvers import DENSE, by_lineax, gelsy, step_through
from benchmarks.suites.dense import synthetic
from benchmarks.suites.models import evidence, evidence_by_qr
from benchmarks.workload import Call, Check, Suite, Workload, jitted, on_host


def _prepared(small: bool) -> Workload:
    """Every solver that can keep its factor does."""
    A, b = synthetic(small, (2000, 1000), None)
    checks, cutoff = dense_checks(A, b)

    def lineax_with_state(method: lineax.AbstractLinearSolver) -> Call:
        state = method.init(lineax.MatrixLinearOperator(jnp.asarray(A)), {})
        return jitted(lambda A, b, state: by_lineax(A, b, method, state=state), A, b, state)()

    def cholesky(A: Array, b: Array, factor: Array) -> Array:
        return jax.scipy.linalg.cho_solve((factor, True), b @ A)

    solvers = {
        "tajax": lambda: jitted(DENSE["tajax"], tajax.prepare(A), b, None, None)(),
        "lstsq": jitted(DENSE["lstsq"], A, b, cutoff, None),
        "lineax SVD": partial(lineax_with_state, lineax.SVD(cutoff)),
        "lineax QR": partial(lineax_with_state, lineax.QR()),
        "normal Cholesky": jitted(cholesky, A, b, np.linalg.cholesky(A.T @ A)),
    }
    return Workload(checks, solvers)


def _eager(small: bool) -> Workload:
    A, b = dense_system((10, 5), None)
    checks, cutoff = dense_checks(A, b)
    arrays = jax.device_put((A, b))
    solvers = {name: on_host(one, *arrays, None, None) for name, one in DENSE.items()}
    return Workload(checks, solvers | {"SciPy gelsy": on_host(gelsy, A, b, cutoff)})


def _lstsq(small: bool) -> Workload:
    A, b = synthetic(small, (2048, 512), 10)
    values = near("singular values", np.linalg.svdvals(A.astype(float)), ALLOWED[A.dtype])
    solvers = {
        "tajax": jitted(lambda A, b: tuple(tajax.lstsq(A, b))[::3], A, b),
        "lstsq": jitted(lambda A, b: tuple(jnp.linalg.lstsq(A, b))[::3], A, b),
    }
    return Workload([*dense_checks(A, b)[0], values], solvers)


def _compiling(solvers: dict[str, Callable], checks: list[Check], *arguments: Any) -> Workload:
    x64 = arguments[0].dtype == np.float64

    def compile_anew(solver: Callable) -> Callable[[], Any]:
        jax.clear_caches()
        with jax.enable_x64(x64):
            program = jax.jit(step_through(solver)).lower(*arguments).compile()
        return partial(jax.enable_x64(x64)(program), *arguments)

    return Workload(checks, {name: on_host(compile_anew, one) for name, one in solvers.items()})


def _compiling_a_step(columns: int | None, dtype: type, small: bool) -> Workload:
    A, b = (array.astype(dtype) for array in synthetic(small, (2000, 500), columns))
    cotangent = cotangent_like((A.shape[1], *b.shape[1:])).astype(dtype)
    checks, cutoff = dense_checks(A, b, cotangent)
    return _compiling(DENSE, checks, A, b, cotangent, cutoff, None)


def _compiling_a_fit(small: bool) -> Workload:
    """With an intercept and a ridge of 1. The peer centres its data by hand."""
    A, b = synthetic(small, (2000, 500), 10)
    cotangent = cotangent_like((A.shape[1], b.shape[1]))
    checks, _ = dense_checks(A - A.mean(axis=0), b - b.mean(axis=0), cotangent, 1.0)
    solvers = {
        "tajax": lambda A, b: tajax.nn.fit(A, b).coefficients,
        "lineax SVD": lambda A, b: DENSE["lineax SVD"](A - A.mean(0), b - b.mean(0), None, 1.0),
    }
    return _compiling(solvers, checks, A, b, cotangent)


def _compiling_the_evidence(small: bool) -> Workload:
    A, b = synthetic(small, (2000, 500), None)
    with jax.enable_x64(True):
        exact = jax.jit(step_through(evidence_by_qr))(np.float64(A), np.float64(b), np.ones(()))
    solvers = {"tajax": evidence, "QR": evidence_by_qr}
    return _compiling(solvers, step_checks(*map(np.asarray, exact)), A, b, np.ones((), np.float32))


def _first_bounded_call(small: bool) -> Workload:
    """`lstsq` has no bounds, and these hold its answer."""
    A, b = dense_system((100, 10), None)
    solvers = {
        "tajax": lambda A, b, *_: tajax.solve(A, b, bounds=(-1e3, 1e3)).x,
        "lstsq": DENSE["lstsq"],
    }
    return _calling_anew(solvers, A, b)


def _first_call(small: bool) -> Workload:
    return _calling_anew(DENSE, *dense_system((100, 10), None))


def _calling_anew(solvers: dict[str, Callable], A: np.ndarray, b: np.ndarray) -> Workload:
    def call_anew(solver: Callable) -> Array:
        jax.clear_caches()
        return solver(A, b, None, None)

    calls = {name: on_host(call_anew, one) for name, one in solvers.items()}
    return Workload(dense_checks(A, b)[0], calls)


CALLS = Suite(
    "One call",
    "κ = 30. In the first row, every solver that can keep its factor has made it already. "
    "Compiling is tracing, lowering and XLA's work, with JAX's caches cleared.",
    {
        "prepared 2000 × 1000, a new b": _prepared,
        "eager, 10 × 5": _eager,
        "`tajax.lstsq` with singular values, 2048 × 512": _lstsq,
        "the first eager call, 100 × 10": _first_call,
        "the same with bounds": _first_bounded_call,
        "compiling a step, 2000 × 500": partial(_compiling_a_step, 10, np.float32),
        "compiling it for one side": partial(_compiling_a_step, None, np.float32),
        "compiling it in float64": partial(_compiling_a_step, 10, np.float64),
        "compiling a step of `nn.fit`": _compiling_a_fit,
        "compiling a step on the log evidence": _compiling_the_evidence,
    },
)
