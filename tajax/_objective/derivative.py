"""The derivative rule: implicit differentiation, written once for every method.

`lax.custom_linear_solve` differentiates K u = f as if it held exactly. Ax = b does not, so K is a
system in u = (r, x, z) that always does, at any rank. With weights W and a ridge λ:

    r + A x + λ_wide z = b,        AᴴW r − λ_tall x = 0,        x − AᴴW z = x0.

The first two say that x is a minimiser, and the third that it is the one nearest to x0. The ridge
stands in one of two places, by the shape of A; both give (AᴴWA + λ) x = AᴴW b, and each avoids the
cancellation that the other suffers at a small ridge. No square root appears, so a weight or a ridge
of 0 has a derivative too.

K is singular, but x is the same in all its solutions, and the tangent system is solvable along any
change that keeps the rank. Where the rank is known to be full, or a ridge makes it so, one equation
is redundant: the third for a tall A, with z = 0, and the second for a wide one, with r = 0. Its
solves then get a zero right-hand side and take no step.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from tajax._blocks.control import any_in_batch
from tajax._blocks.vectors import Block, entrywise, ratio, resize, times
from tajax._methods.pseudoinverse import Outcome, apply_pseudoinverse
from tajax._methods.rounding import Rounding
from tajax._methods.system import Columns, System
from tajax._objective.problem import Problem, Settings
from tajax._results.failure import guard_on_mesh

# A gradient's solves that are not zero, the forward one included.
_SOLVES_IN_A_GRADIENT = 4


class _Unknowns(NamedTuple):
    r: Block
    x: Block
    z: Block


class _Sides(NamedTuple):
    """The right-hand sides of the three equations."""

    fit: Block
    optimal: Block
    nearest: Block


@eqx.filter_custom_jvp
def least_squares(problem: Problem, *, settings: Settings) -> Outcome:
    """Solve the problem, differentiably. A call that is not differentiated runs one solve."""
    return only_by_rule(problem.solve(settings.plan, solves=1)[0], problem)


@least_squares.def_jvp
def _least_squares_jvp(
    primals: tuple[Problem], tangents: tuple[Problem], *, settings: Settings
) -> tuple[Outcome, Outcome]:
    (problem,) = primals
    outcome, with_slack, rounding = problem.solve(settings.plan, _SOLVES_IN_A_GRADIENT)
    inverse = _Inverse(lax.stop_gradient(problem), rounding, settings)
    known = inverse.around(with_slack)
    x, tangent = eqx.filter_jvp(lambda moved: _implicit(moved, inverse, known).x, primals, tangents)
    return outcome._replace(x=x), Outcome(tangent, None, None)  # type: ignore[arg-type]


def only_by_rule(outcome: Outcome, inputs: PyTree) -> Outcome:
    """The same outcome, but an error to differentiate other than by a custom rule.

    JAX 0.10 drops custom rules in the body of a `scan` that it has differentiated once, and would
    then give a second derivative of 0. `nextafter` changes nothing here, and has no derivative.
    """
    leaves = jax.tree.leaves(eqx.filter(inputs, eqx.is_inexact_array))
    zero = sum(leaf[None][:0].real.sum().astype(outcome.x.real.dtype) for leaf in leaves)
    return outcome._replace(x=times(lax.nextafter(1 + zero, 1 + zero), outcome.x))


def _equations(problem: Problem, u: _Unknowns) -> _Sides:
    """K u."""
    A, weights = problem.A, problem.weights
    # One product for both, so that the gradient in A is one outer product fewer.
    optimal, reached = jax.vmap(lambda y: A.rmatvec(entrywise(weights, y)))(jnp.stack([u.r, u.z]))
    fit = u.r + A.matvec(u.x)
    if problem.ridge is not None and problem.wide:
        fit = fit + times(problem.ridge, u.z)
    elif problem.ridge is not None:
        optimal = optimal - times(problem.ridge, u.x)
    return _Sides(fit, optimal, u.x - reached)


class _Inverse(eqx.Module):
    """Solves with K and with Kᴴ, by the pseudoinverses of the problem's plain system."""

    problem: Problem
    rounding: Rounding | None
    settings: Settings = eqx.field(static=True)

    def around(self, with_slack: Block) -> _Unknowns:
        """(r, x, z), from the forward solve's x."""
        problem = self.problem
        x = with_slack[:, : problem.A.shape[1]]
        if problem.x0 is not None:
            x0 = jnp.where(problem.is_damped, 0, problem.x0)
            with_slack = with_slack - resize(x0, with_slack.shape[1])
        return self._completed(problem.b, jnp.zeros_like(x), x, with_slack)

    def solve(self, f: _Sides) -> _Unknowns:
        """u with K u = f."""
        A, n = self.problem.hints.arranged, f.optimal.shape[1]
        nearest = self._if_tall_needs(f.nearest)
        target = entrywise(self.problem.root_weights, f.fit - A.matvec(nearest))
        offset = self._adjoint_pseudoinverse(self._if_wide_needs(f.optimal))
        step = self._pseudoinverse(resize(target, offset.shape[1]) - offset)
        return self._completed(f.fit, f.optimal, step[:, :n] + nearest, step)

    def solve_adjoint(self, g: _Unknowns) -> _Sides:
        """The adjoint of `solve`, line by line from its end."""
        A, m, n = self.problem.hints.arranged, g.r.shape[1], g.x.shape[1]
        from_solve, from_residual = self._z_factors()
        misfit = self._if_wide_needs(g.r)
        if from_residual is not None:
            misfit = misfit + entrywise(from_residual, g.z)
        # In a first derivative g.r and g.z are constant zeros, and XLA then drops these branches.
        x = g.x - _unless_zero(A.rmatvec, misfit)
        step = _unless_zero(
            self._pseudoinverse, self._if_tall_needs(entrywise(from_solve, g.z)), g.z
        )
        target = self._adjoint_pseudoinverse(resize(x, step.shape[1]) + step)
        optimal = -self._pseudoinverse(self._if_wide_needs(target))[:, :n]
        fit = entrywise(self.problem.root_weights, target[:, :m])
        return _Sides(misfit + fit, optimal, self._if_tall_needs(x - A.rmatvec(fit)))

    def _completed(self, fit: Block, optimal: Block, x: Block, step: Block) -> _Unknowns:
        """r and z, once x is known."""
        problem, A = self.problem, self.problem.hints.arranged
        misfit, wanted = fit - A.matvec(x), self._if_tall_needs(step)
        from_solve, from_residual = self._z_factors()
        refines = problem.ridge is not None and not problem.wide
        if problem.ridge is not None and refines:
            # With few live rows r is as small as the ridge, and b − Ax has too few of its digits.
            # A damped tall system needs no z, so its solve mends r by the second equation instead.
            defect = (
                optimal + times(problem.ridge, x) - A.rmatvec(entrywise(problem.weights, misfit))
            )
            wanted = jnp.where(problem.is_damped, defect, wanted)
        z = entrywise(from_solve, self._adjoint_pseudoinverse(wanted)[:, : fit.shape[1]])
        if refines:
            mended = jnp.where(problem.is_damped, misfit + z, misfit)
            return _Unknowns(mended, x, self._if_tall_needs(z))
        if from_residual is not None:
            z = z + entrywise(from_residual, misfit)
        return _Unknowns(self._if_wide_needs(misfit), x, z)

    def _z_factors(self) -> tuple[Float[Array, " m"] | None, Float[Array, " m"] | None]:
        """A solve yields √W z. For rows too light to divide by, the first equation gives z."""
        problem, root_weights = self.problem, self.problem.root_weights
        if root_weights is None:
            return None, None
        if problem.ridge is None or not problem.wide:
            return ratio(1, root_weights), None
        light = problem.is_damped & (root_weights * problem.hints.norm <= problem.damping)
        from_solve = jnp.where(light, 0, ratio(1, root_weights))
        return from_solve, jnp.where(light, ratio(1, problem.ridge), 0)

    def _full_rank(self) -> Bool[Array, ""]:
        known = False if self.rounding is None else self.rounding.full_rank
        return self.problem.is_damped | known

    def _if_tall_needs(self, v: Block) -> Block:
        """v, or 0 where it belongs to the equation that a tall A of full rank does not need."""
        return v if self.problem.wide else jnp.where(self._full_rank(), 0, v)

    def _if_wide_needs(self, v: Block) -> Block:
        return jnp.where(self._full_rank(), 0, v) if self.problem.wide else v

    def _pseudoinverse(self, b: Block) -> Block:
        return self._apply(self.problem.system(), b)

    def _adjoint_pseudoinverse(self, b: Block) -> Block:
        return self._apply(self.problem.system().adjoint(), b)

    def _apply(self, system: System, b: Block) -> Block:
        # atol and the start belong to the forward solve: a tiny gradient is as accurate as any.
        rtol = self.problem.hints.rtol
        columns = Columns(resize(b, system.A.shape[0]), rtol, jnp.zeros_like(rtol))
        outcome = apply_pseudoinverse(
            self.settings.derivative_plan, system, self.rounding, columns
        )[0]
        subject = "A solve for the derivative of tajax.solve"
        factor = guard_on_mesh(self.settings.on_failure, outcome.code, rtol, subject)[0]
        return times(factor, outcome.x)


def _unless_zero(linear: Callable[[Block], Block], v: Block, source: Block | None = None) -> Block:
    """`linear(v)`, with no work if v, or the `source` that it is a multiple of, is zero."""
    zero = jnp.zeros_like(jax.eval_shape(lambda: linear(v)))
    nonzero = any_in_batch((v if source is None else source) != 0)
    return lax.cond(nonzero, lambda: linear(v), lambda: zero)


class _Square(NamedTuple):
    """u or f. K maps the sizes (m, n, m) to (m, n, n), so both are padded to make it square."""

    first: Block
    second: Block
    z: Block
    nearest: Block
    is_problem: Block
    """1 in f itself, whose solution is known already, and so 0 in all its derivatives."""


def _implicit(problem: Problem, inverse: _Inverse, known: _Unknowns) -> _Unknowns:
    """The solution of K u = f, which is `known`, as a differentiable function of the problem."""
    no_z, no_x, one = (
        jnp.zeros_like(known.z),
        jnp.zeros_like(known.x),
        jnp.ones((1, 1), known.x.dtype),
    )

    def multiply(u: _Square) -> _Square:
        u = _tied(u)
        f = _equations(problem, _Unknowns(*u[:3]))
        return _tied(_Square(f.fit, f.optimal, no_z, f.nearest, u.is_problem))

    def solve(_: Callable, f: _Square) -> _Square:
        def solve_anew() -> _Unknowns:
            return inverse.solve(_Sides(f.first, f.second, f.nearest))

        u = lax.cond(any_in_batch(f.is_problem != 0), lambda: known, solve_anew)
        return _Square(u.r, u.x, u.z, no_x, f.is_problem)

    def solve_transposed(_: Callable, g: _Square) -> _Square:
        f = _Sides(*map(jnp.conj, inverse.solve_adjoint(_Unknowns(*map(jnp.conj, g[:3])))))
        return _Square(f.fit, f.optimal, no_z, f.nearest, g.is_problem)

    x0 = no_x if problem.x0 is None else jnp.where(problem.is_damped, 0, problem.x0)
    f = _tied(_Square(problem.b, no_x, no_z, x0, one))
    return _Unknowns(*lax.custom_linear_solve(multiply, f, solve, solve_transposed)[:3])


def _tied(parts: _Square) -> _Square:
    """The same values, each made to depend on all, through a sum of no terms.

    `custom_linear_solve` fails on a part that it knows to be zero. One long array would avoid that
    as well, but would mix parts that are sharded with parts that are not.
    """
    zero = sum(part[None][:0].sum() for part in parts)
    return _Square(*(part + zero for part in parts))
