"""Ceilings on the programs that users wait for, since compiling takes time for each kernel."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.interpreters import mlir

import tajax
from tajax._blocks.double import _lower_double, _lower_elsewhere, double_p
from tests.factors.test_building import step_by_svd
from tests.systems import double, gaussian, relative_error, system


@pytest.fixture(autouse=True)
def _x64_off():
    with jax.enable_x64(False):
        yield


def step_through(function):
    return jax.jit(jax.grad(lambda A, b: jnp.sum(jnp.abs(function(A, b)) ** 2), (0, 1)))


def lowered(program, shape, dtype=np.float32, platform="cpu"):
    A, b = jax.ShapeDtypeStruct(shape, dtype), jax.ShapeDtypeStruct(shape[:1], dtype)
    return program.trace(A, b).lower(lowering_platforms=(platform,)).as_text()


STEP = step_through(lambda A, b: tajax.solve(A, b).x)


@pytest.mark.parametrize(
    ("program", "shape", "dtype", "most"),
    [
        (STEP, (2000, 500), np.float32, 2000),
        (STEP, (2000, 500), np.float64, 2300),
        (jax.jit(tajax.solve), (100, 10), np.float32, 1650),
        (step_through(lambda A, b: tajax.nn.fit(A, b).coefficients), (2000, 500), np.float32, 2850),
    ],
    ids=["step", "float64 step", "solve", "step of a fit"],
)
def test_a_program_has_no_more_operations_than_its_ceiling(program, shape, dtype, most):
    with jax.enable_x64(dtype == np.float64):
        assert lowered(program, shape, dtype).count("stablehlo.") <= most


def test_a_step_on_a_gpu_holds_at_most_ten_loops_and_branches():
    step = step_through(lambda A, b: tajax.solve(A, b, on_failure="nan").x)
    text = lowered(step, (2000, 500), platform="cuda")
    assert "xf64>" in text
    assert len(re.findall(r"stablehlo\.(while|case|if)\b", text)) + 2 <= 10  # two checks raise


def everything(A, b):
    options = {"weights": jnp.abs(b), "on_failure": "nan"}
    path = jax.vmap(lambda ridge: tajax.solve(A, b, ridge=ridge, **options).x)(jnp.ones(2))
    others = tajax.lstsq(A, b, 0.1)[0], tajax.leave_one_out(A, b)
    return jnp.concatenate([tajax.solve(A, b, **options).x, *path, *others])


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(("shape", "dtype"), [((50, 40), np.float32), ((4, 9), np.complex64)])
def test_a_tpu_sees_no_float64(shape, dtype):
    assert "f64" not in lowered(step_through(everything), shape, dtype, "tpu")


@pytest.mark.parametrize(("double_", "platform"), [(False, "cuda"), (True, "tpu")])
def test_double_overrules_the_platform(double_, platform):
    method = tajax.RoundedTriangle(double=double_)
    solve = jax.jit(lambda A, b: tajax.solve(A, b, method=method, on_failure="nan").x)
    assert ("f64" in lowered(solve, (9, 4), platform=platform)) == double_


def test_the_program_for_a_tpu_gives_the_right_answer_on_a_cpu():
    (A, b), g = system(11, 7, rank=5, dtype=np.float32), gaussian(np.random.default_rng(0), 7)

    def step(A, b):
        x, pull_back = jax.vjp(lambda A, b: tajax.solve(A, b).x, A, b)
        return x, *pull_back(np.float32(g))

    mlir.register_lowering(double_p, _lower_elsewhere, platform="cpu")
    try:
        program = jax.jit(step).lower(A, b)
    finally:
        mlir.register_lowering(double_p, _lower_double, platform="cpu")
    assert "f64" not in program.as_text()
    exact = step_by_svd(double(A), double(b), g, rank=5)
    assert max(map(relative_error, program.compile()(A, b), exact)) < 1e-5


@pytest.mark.thorough
def test_an_export_of_open_size_keeps_its_64_bits():
    def solve(A, b):
        return jax.vmap(lambda A, b: tajax.solve(A, b, on_failure="nan").x)(A, b)

    (A, b), units = (
        system(40, 12, rank=9, condition=1e3, dtype=np.float32),
        np.float32(2) ** np.arange(12, dtype=np.float32),
    )
    A = np.c_[A[:, :9], A[:, :3]] * units
    specs = jax.export.symbolic_args_specs((A[None], b[None]), "items, ...")
    x = jax.export.export(jax.jit(solve))(*specs).call(A[None], b[None])[0]
    assert relative_error(x, np.linalg.lstsq(double(A), double(b), 1e-12)[0]) < 1e-6


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("shape", [(4000, 128), (128, 1024)])
def test_a_weighted_step_takes_four_copies_of_the_matrix_and_eight_squares(shape):
    step = step_through(lambda A, b: tajax.solve(A, b, weights=jnp.abs(b)).x)
    A, b = np.zeros(shape, np.float32), np.zeros(shape[0], np.float32)
    memory = step.lower(A, b).compile().memory_analysis()
    used = memory.temp_size_in_bytes + memory.output_size_in_bytes
    assert used <= 4 * A.nbytes + 8 * 8 * min(shape) ** 2
