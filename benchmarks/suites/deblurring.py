"""A training step through a matrix-free solve: the gradient of a deblurred image."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.signal
import scipy.sparse.linalg
from jax import Array
from sklearn.datasets import load_sample_image

import tajax
from benchmarks.problems import cotangent_like
from benchmarks.references import step_checks
from benchmarks.solvers import AMPLE_STEPS, step_through
from benchmarks.workload import Suite, Workload, jitted, tolerances

_RIDGE, _REACH = 1e-3, 4


def _blur(kernel: Array, shape: tuple[int, int]) -> Callable[[Array], Array]:
    """The scene is black outside the frame, so no Fourier transform makes this diagonal."""
    padded = [size + 2 * _REACH for size in shape]
    spectrum, frame = jnp.fft.rfft2(kernel, padded), slice(_REACH, -_REACH)
    return lambda x: jnp.fft.irfft2(spectrum * jnp.fft.rfft2(x, padded), padded)[frame, frame]


def _fourier_inverse(kernel: Array, shape: tuple[int, int], margin: int | None) -> Callable | None:
    """The exact inverse for a periodic scene, with a black margin between its copies."""
    if margin is None:
        return None
    padded = [size + margin for size in shape]
    power = abs(jnp.fft.rfft2(jax.lax.stop_gradient(kernel), padded)) ** 2 + _RIDGE
    return lambda x: jnp.fft.irfft2(jnp.fft.rfft2(x, padded) / power, padded)[: len(x), : len(x.T)]


def _tajax(margin: int | None, kernel: Array, b: Array, tolerance: float) -> Array:
    A = tajax.Operator(_blur(kernel, b.shape), jnp.zeros_like(b))
    M = _fourier_inverse(kernel, b.shape, margin)
    return tajax.solve(A, b, ridge=_RIDGE, rtol=tolerance, preconditioner=M).x


def _cg(margin: int | None, kernel: Array, b: Array, tolerance: float) -> Array:
    blur = _blur(kernel, b.shape)
    adjoint = jax.linear_transpose(blur, b)
    return jax.scipy.sparse.linalg.cg(
        lambda x: adjoint(blur(x))[0] + _RIDGE * x,
        adjoint(b)[0],
        tol=tolerance,
        maxiter=AMPLE_STEPS,
        M=_fourier_inverse(kernel, b.shape, margin),
    )[0]


def _exact_step(kernel: np.ndarray, b: np.ndarray, cotangent: np.ndarray) -> list[np.ndarray]:
    blur = partial(scipy.signal.fftconvolve, in2=kernel, mode="same")
    adjoint = partial(scipy.signal.fftconvolve, in2=kernel[::-1, ::-1], mode="same")

    def normal(flat: np.ndarray) -> np.ndarray:
        return adjoint(blur(flat.reshape(b.shape))).ravel() + _RIDGE * flat

    def in_kernel(output: np.ndarray, image: np.ndarray) -> np.ndarray:
        return scipy.signal.correlate(np.pad(output, _REACH), image, mode="valid")

    operator = scipy.sparse.linalg.LinearOperator((b.size, b.size), normal, dtype=float)
    x, y = (
        scipy.sparse.linalg.cg(operator, side.ravel(), rtol=1e-11)[0].reshape(b.shape)
        for side in (adjoint(b), cotangent)
    )
    return [x, in_kernel(b - blur(x), y) - in_kernel(blur(y), x), blur(y)]


def _deblurring(margin: int | None, small: bool) -> Workload:
    side = 16 if small else 128
    scene = load_sample_image("china.jpg").mean(axis=2)[: 2 * side : 2, : 2 * side : 2] / 255
    bell = scipy.signal.windows.gaussian(2 * _REACH + 1, 1.5)
    kernel = np.outer(bell, bell) / bell.sum() ** 2
    b = scipy.signal.fftconvolve(scene, kernel, mode="same")
    b += np.random.default_rng(0).normal(0, 0.01, b.shape)
    arrays = kernel.astype(np.float32), b.astype(np.float32), cotangent_like(b.shape)
    solvers = {"tajax": partial(_tajax, margin), "JAX cg": partial(_cg, margin)}
    if margin is not None:
        solvers["tajax, no preconditioner"] = partial(_tajax, None)
    return Workload(
        step_checks(*_exact_step(*(array.astype(float) for array in arrays))),
        {n: jitted(step_through(one), *arrays, **tolerances(1e-5)) for n, one in solvers.items()},
    )


DEBLURRING = Suite(
    "A matrix-free training step",
    "A 128 × 128 photograph under a 9 × 9 Gaussian blur, with `ridge=1e-3` and gradients in the "
    "kernel and in b. JAX's `cg` solves the normal equations, with the same preconditioner.",
    {
        "no preconditioner": partial(_deblurring, None),
        "a Fourier preconditioner": partial(_deblurring, 0),
        "a Fourier preconditioner, zero-padded": partial(_deblurring, 2 * _REACH),
    },
)
