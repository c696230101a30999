"""tajax as a lineax solver, and so as the linear solver of Optimistix."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from tajax._calls.prepare import Prepared, prepare
from tajax._calls.solve import solve
from tajax._inputs.functions import Operator
from tajax._inputs.matrices import read_map
from tajax._inputs.numbers import read_static_limits
from tajax._methods.method import Method
from tajax._operators.frames import TreeFrame
from tajax._results.solution import Solution
from tajax._results.status import Status

try:
    import lineax as lx
except ModuleNotFoundError as error:
    if error.name != "lineax":  # it is installed, and its own error says what is wrong
        raise
    raise ImportError(
        "tajax.interop needs lineax. Install it with `pip install lineax`, or install tajax with "
        'its "lineax" extra.'
    ) from error

__all__ = ["LineaxSolver"]

_FAILURES = (
    (Status.MAX_STEPS, lx.RESULTS.max_steps_reached),
    (Status.STALLED, lx.RESULTS.stagnation),
    (Status.NONFINITE, lx.RESULTS.nonfinite_input),
)

_STORED_KINDS = (lx.MatrixLinearOperator, lx.PyTreeLinearOperator)


class _Stored(eqx.Module):
    """An operator whose entries are at hand, as one dense matrix.

    A matrix shares its factor with its adjoint, unless it is square: then each would factor its
    own columns. So a square one gets a row of zeros, which changes no solution.
    """

    prepared: Prepared
    domain: TreeFrame = eqx.field(static=True)
    codomain: TreeFrame = eqx.field(static=True)

    @classmethod
    def of(cls, operator: lx.AbstractLinearOperator, method: Method | None) -> "_Stored":
        matrix = operator.as_matrix()
        if matrix.shape[0] == matrix.shape[1]:
            matrix = jnp.pad(matrix, ((0, 1), (0, 0)))
        domain = TreeFrame.of(operator.in_structure(), matrix.dtype)
        codomain = TreeFrame.of(operator.out_structure(), matrix.dtype)
        return cls(prepare(matrix, method=method), domain, codomain)

    def adjoint(self) -> "_Stored":
        adjoint = read_map(self.prepared.map.as_array().conj().T)
        return _Stored(replace(self.prepared, map=adjoint), self.codomain, self.domain)

    def solve(self, b: PyTree, **settings: Any) -> Solution:
        flat, rows = ravel_pytree(b)[0], self.prepared.map.shape[0]
        solution = solve(self.prepared, jnp.pad(flat, (0, rows - len(flat))), **settings)
        zero, unravel = ravel_pytree(_zeros(self.domain.like))
        return replace(solution, x=unravel(solution.x[: len(zero)]))


class _MatrixFree(eqx.Module):
    """An operator that is known by its `mv`, and by nothing else.

    A subclass inherits a transpose and a conjugate that know nothing of its own `mv`.
    """

    operator: Operator
    prepared: Prepared
    known_adjoint: "_MatrixFree | None" = None
    """A gradient asks for the adjoint's adjoint, and each new Operator compiles a solve."""

    @classmethod
    def of(cls, operator: lx.AbstractLinearOperator, method: Method | None) -> "_MatrixFree":
        matvec, x = operator.mv, operator.in_structure()
        if any(map(_is_jacobian, jax.tree.leaves(operator, is_leaf=_is_jacobian))):
            matvec = jax.linearize(matvec, _zeros(x))[1]  # or every product would run its function
        A = Operator(matvec, x)
        return cls(A, prepare(A, method=method))

    def adjoint(self) -> "_MatrixFree":
        if self.known_adjoint is not None:
            return self.known_adjoint
        pull_back = jax.vjp(self.operator.matvec, _zeros(self.operator.domain.like))[1]
        A = Operator(lambda y: _conj(pull_back(_conj(y))[0]), self.operator.codomain.like)
        return _MatrixFree(A, prepare(A, method=self.prepared.method), known_adjoint=self)

    def solve(self, b: PyTree, **settings: Any) -> Solution:
        return solve(self.prepared, b, **settings)


class _State(eqx.Module):
    """Stands for `system`, or for its complex conjugate, which needs no work of its own."""

    system: _Stored | _MatrixFree
    conjugated: bool = eqx.field(static=True)

    def mirrored(self, vector: PyTree) -> PyTree:
        return _conj(vector) if self.conjugated else vector


class LineaxSolver(lx.AbstractLinearSolver):
    """Minimise ‖Ax − b‖ with the x of least norm, for a lineax operator of any shape and rank.

    Pass it to `lineax.linear_solve`, or as the `linear_solver` of an Optimistix solver. A matrix or
    pytree operator is solved as a dense matrix, with one factor for the solve and its derivatives.
    Any other, and a subclass with its own `mv`, is solved by its products alone. lineax does the
    differentiating and the raising: a failure is its `max_steps_reached`, `stagnation` or
    `nonfinite_input`. `options` are ignored.

    Args:
        method, rtol, max_steps: as for `tajax.solve`. All are static, and all apply to lineax's
            derivative solves too.

    Example:
        >>> import jax.numpy as jnp, lineax as lx, tajax
        >>> operator = lx.MatrixLinearOperator(jnp.ones((3, 2)))  # of rank 1
        >>> b = jnp.array([1.0, 2.0, 3.0])
        >>> print(lx.linear_solve(operator, b, tajax.interop.LineaxSolver()).value.round(3))
        [1. 1.]
    """

    method: Method | None = eqx.field(static=True)
    rtol: float | None = eqx.field(static=True)
    max_steps: int | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        method: Method | None = None,
        rtol: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.method = method
        self.rtol, self.max_steps = read_static_limits(rtol, max_steps)

    def init(self, operator: lx.AbstractLinearOperator, options: dict[str, Any]) -> _State:
        """Do the work on the operator that any number of solves can share."""
        kind = _Stored if _is_one_matrix(operator) else _MatrixFree
        return _State(kind.of(operator, self.method), conjugated=False)

    def compute(
        self, state: _State, vector: PyTree, options: dict[str, Any]
    ) -> tuple[PyTree, lx.RESULTS, dict[str, Any]]:
        """The solution, how the solve ended, and its `num_steps`."""
        solution = state.system.solve(
            state.mirrored(vector), rtol=self.rtol, max_steps=self.max_steps, on_failure="ignore"
        )
        result = lx.RESULTS.successful
        for status, failure in _FAILURES:
            result = lx.RESULTS.where(solution.status == status, failure, result)
        return state.mirrored(solution.x), result, {"num_steps": solution.steps}

    def transpose(self, state: _State, options: dict[str, Any]) -> tuple[_State, dict[str, Any]]:
        """The state of the transpose, which is the conjugate of the adjoint."""
        return _State(state.system.adjoint(), not state.conjugated), options

    def conj(self, state: _State, options: dict[str, Any]) -> tuple[_State, dict[str, Any]]:
        """The state of the complex conjugate."""
        return _State(state.system, not state.conjugated), options

    def assume_full_rank(self) -> bool:
        """False, so that lineax keeps every term of the pseudoinverse's derivative."""
        return False


def _is_one_matrix(operator: lx.AbstractLinearOperator) -> bool:
    """Whether the operator stores its entries, and maps between vectors of a single dtype."""
    while _acts_as(operator, lx.TaggedLinearOperator):
        operator = operator.operator  # type: ignore[attr-defined]
    if not any(_acts_as(operator, kind) for kind in _STORED_KINDS):
        return False
    leaves = jax.tree.leaves((operator.in_structure(), operator.out_structure()))
    return len({leaf.dtype for leaf in leaves}) == 1


def _acts_as(operator: lx.AbstractLinearOperator, kind: type) -> bool:
    """Whether the operator is of that kind, with the same product and the same entries."""
    return isinstance(operator, kind) and all(
        getattr(type(operator), name) is getattr(kind, name) for name in ("mv", "as_matrix")
    )


def _is_jacobian(node: Any) -> bool:
    return isinstance(node, lx.JacobianLinearOperator)


def _zeros(structure: PyTree) -> PyTree:
    return jax.tree.map(jnp.zeros_like, structure)


def _conj(vector: PyTree) -> PyTree:
    return jax.tree.map(jnp.conj, vector)
