"""From the user's `preconditioner` to a map on rows, checked as far as one product can show."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PyTree

from tajax._blocks.entry import entry_point
from tajax._blocks.vectors import epsilon, inner, probe, safe_norm, working_dtype
from tajax._inputs.arrays import is_array_like
from tajax._inputs.closures import Closure
from tajax._inputs.functions import Operator
from tajax._operators.frames import ColumnsFrame, Frame
from tajax._operators.function import FunctionMap
from tajax._operators.linear_map import UserMap
from tajax._operators.preconditioner import Preconditioner


def read_preconditioner(given: Any, A: UserMap, b: PyTree) -> Preconditioner:
    """The map of a function of one x, or of an Operator. It runs before `jit`."""
    frame: Frame
    if isinstance(A, FunctionMap):
        frame, dtype, x = A.domain, A.dtype, A.domain.like
    else:
        dtype = working_dtype(A.dtype, b.dtype)
        frame, x = ColumnsFrame(A.shape[1:], dtype), jax.ShapeDtypeStruct(A.shape[1:], dtype)
    function = _function_of(given, x)
    image = eqx.filter_eval_shape(function, x)
    if _shapes(image) != _shapes(x):
        raise ValueError(
            f"preconditioner returns {_described(image)} for x = {_described(x)}. It must return "
            "a value shaped like x."
        )
    M = Preconditioner(function, frame, A.shape[1], dtype)
    _check_values(M)
    return M


def _function_of(given: Any, x: PyTree) -> Any:
    if isinstance(given, Operator):
        x_like = given.domain.like
        if _described(x_like) != _described(x):
            raise ValueError(
                f"preconditioner is an Operator on {_described(x_like)}, but x is {_described(x)}. "
                "Give it an x_like with the shapes and dtypes of x."
            )
        return given.matvec
    if not callable(given) or is_array_like(given):
        raise TypeError(
            f"preconditioner is a {type(given).__name__}. Pass a function of x, such as "
            "lambda x: M @ x."
        )
    try:
        return Closure(given, x, "preconditioner")
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"preconditioner failed on x = {_described(x)}. It must be a JAX function that takes "
            f"one x and returns a value shaped like it. Its error was: {error}"
        ) from error


def _shapes(tree: PyTree) -> tuple:
    return jax.tree.structure(tree), [np.shape(leaf) for leaf in jax.tree.leaves(tree)]


def _described(tree: PyTree) -> str:
    def of_leaf(leaf: Any) -> str:
        return f"{leaf.dtype}{list(leaf.shape)}" if hasattr(leaf, "shape") else repr(leaf)

    return str(jax.tree.map(of_leaf, tree)).replace("'", "")


def _check_values(M: Preconditioner) -> None:
    finite, linear, positive = _tests(lax.stop_gradient(M))
    if isinstance(finite, jax.core.Tracer):
        return  # the solve makes its own check, where a failure is a failed item
    if not finite:
        raise ValueError(
            "preconditioner returns NaN or inf on a test vector. If it divides by a diagonal or a "
            "spectrum, add the ridge or a small floor to that first."
        )
    if not linear:
        raise ValueError("preconditioner is not linear: M(-x) is not -M(x) on a test vector.")
    if not positive:
        raise ValueError(
            "preconditioner is not positive definite: xᴴM(x) is not above 0 on a test vector. "
            "Pass a function near the inverse of AᴴWA + ridge I."
        )


@entry_point()
def _tests(M: Preconditioner) -> tuple[Bool[Array, ""], Bool[Array, ""], Bool[Array, ""]]:
    x = probe(M.size, M.dtype)
    image, opposite = M.matvec(x), M.matvec(-x)
    linear = safe_norm(image + opposite) <= epsilon(M.dtype) ** 0.5 * safe_norm(image)
    return jnp.isfinite(image).all(), linear[0], (inner(x, image)[0] > 0) | (M.size == 0)
