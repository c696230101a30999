"""Find the argument that a solve cannot use, from sizes that its scaling needs in any case."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from tajax._blocks.sizes import extremes, is_flushed, marked_size, smallest_normal, underflow_mark
from tajax._blocks.vectors import Block, Scalar, Scalars, epsilon
from tajax._inputs.numbers import is_valid
from tajax._objective.problem import Problem
from tajax._operators.linear_map import LinearMap
from tajax._operators.sparse import SparseMap
from tajax._operators.wrappers import weighted
from tajax._results.faults import find_fault

Fault = Int[Array, "#k"]


def rough_size(A: LinearMap, arranged: LinearMap, weights: Float[Array, " m"] | None) -> Scalar:
    """A lower bound on ‖√W A‖ to scale by, which `matrix_fault` can judge."""
    A, roots = lax.stop_gradient(A), None if weights is None else jnp.sqrt(weights)
    if A.is_dense:
        if roots is None:
            return marked_size(A.as_array(), None, in_matrix=True)
        # By way of each row's extremes, which many sets of weights share.
        return marked_size(extremes(A.as_array()), roots[:, None], in_matrix=True)
    size = weighted(arranged, weights).estimate_norm()
    if not isinstance(A, SparseMap) or 0 in A.shape:
        return size
    roots = jnp.ones(A.shape[0], size.dtype) if roots is None else roots
    factors = roots.at[A.backward.sources].get(mode="fill", fill_value=0)  # 0 for padding
    largest = marked_size(jnp.where(factors > 0, A.values, 0), factors, in_matrix=True)
    return jnp.where(largest == underflow_mark(size.dtype, in_matrix=True), largest, size)


def matrix_fault(size: Scalar) -> Fault:
    """What is wrong with an A of this `rough_size`."""
    mark = underflow_mark(size.dtype, in_matrix=True)
    return find_fault({"A": ~jnp.isfinite(size), "tiny A": size == mark})


@jax.jit  # so that a solve traces it once
def sides_fault(problem: Problem, b: Block, start: Block | None) -> tuple[Fault, Scalars]:
    """The problem's fault or that of a masked b or a start, and the weighted b's largest entry."""
    mark, factors = underflow_mark(b.dtype, in_matrix=False), problem.root_weights
    size = marked_size(b, None if factors is None else factors[None], in_matrix=False)
    found = {"b": size == jnp.inf, "tiny b": size == mark}
    if start is not None:
        start_size = marked_size(start, None, in_matrix=False)
        x_is_tiny = size * problem.sqrt_scale * problem.sqrt_scale < mark
        found |= {"x0": start_size == jnp.inf, "tiny x0": (start_size == mark) & x_is_tiny}
    return find_fault(found, problem.fault), size


def weights_fault(given: PyTree, dtype: jnp.dtype) -> Fault:
    """What is wrong with the weights as the user gave them, for a solve in the real `dtype`."""
    mark = underflow_mark(dtype, in_matrix=True)

    def heaviest(weights: Array) -> Scalar:
        cast = weights.astype(dtype)
        sizes = jnp.where(is_flushed(weights, dtype), mark, jnp.where(cast >= 0, cast, jnp.inf))
        return jnp.max(sizes, initial=0)

    size = jnp.max(
        jnp.stack([heaviest(leaf) for leaf in jax.tree.leaves(lax.stop_gradient(given))])
    )
    return find_fault({"weights": size == jnp.inf, "tiny weights": size == mark})


def ridge_fault(given: Float[Array, "#k"], problem: Problem) -> Fault:
    """What is wrong with each ridge as the user gave it."""
    dtype, sqrt_scale = problem.sqrt_scale.dtype, problem.sqrt_scale
    given, norm = lax.stop_gradient(given), problem.system.norm
    size = norm / sqrt_scale / sqrt_scale * problem.weight_unit
    matters = (norm > 0) & (epsilon(dtype) * size < smallest_normal(dtype) ** 0.5)
    invalid = ~jax.vmap(is_valid)(given.astype(dtype))
    return find_fault({"ridge": invalid, "tiny ridge": matters & is_flushed(given, dtype)})
