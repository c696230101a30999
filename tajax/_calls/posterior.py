"""`posterior`: a solve, and how sure its answer is, from one factor."""

import sys
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Inexact

from tajax._blocks.entry import as_one_operation, entry_point
from tajax._blocks.meshes import REPLICATED
from tajax._blocks.vectors import Scalar, entrywise, times
from tajax._calls.assembly import Arguments, pose, solution_of, solution_specs
from tajax._calls.solve import plan_for
from tajax._factors.factor import Factor
from tajax._inputs.arrays import as_array
from tajax._inputs.host_data import check_host_data
from tajax._inputs.matrices import (
    check_sides,
    has_open_columns,
    read_map,
    read_vector,
    read_weights,
)
from tajax._inputs.ridges import read_ridge, varies_by_column
from tajax._inputs.tables import column_names, in_order_of
from tajax._methods.rounded import RoundedTriangle
from tajax._objective.members import (
    Model,
    Source,
    covariance_of,
    log_evidence_of,
    logdet_of,
    standard_errors_of,
    variance_of,
)
from tajax._objective.normal import FromRows, FromWideRows
from tajax._objective.problem import Plan
from tajax._objective.scaling import masked
from tajax._operators.function import FunctionMap
from tajax._operators.wrappers import Scaled
from tajax._results.blame import run_checked
from tajax._results.failure import OnFailure, check_on_failure, guard_on_mesh
from tajax._results.solution import Solution
from tajax._results.status import SOLVED, STALLED

_FOR_DENSE, _FOR_SPARSE = RoundedTriangle(memory_bytes=sys.maxsize), RoundedTriangle()


class Posterior(eqx.Module):
    """The Gaussian belief about x, whose precision is P = AᴴWA + ridge.

    The weights are read as the precisions of the noise, and the ridge as that of the prior. Each
    member is computed when it is read, from one factor, and is differentiable. It is a pytree.

    Attributes:
        solution: what `solve` returns. Its x is the mean.

    Example:
        >>> import tajax
        >>> posterior = tajax.posterior([[1.0], [1.0]], [1.0, 3.0], ridge=2.0)
        >>> print(posterior.solution.x.round(3), posterior.covariance().round(3))
        [1.] [[0.25]]
    """

    solution: Solution
    source: Source
    soundness: Scalar
    """1, or NaN if the factor cannot be used."""
    has_prior: bool = eqx.field(static=True)
    """False where the ridge is known not to be positive."""
    columns: tuple[Hashable, ...] | None = eqx.field(static=True, default=None)
    """The names of A's columns, to which a table of queries is matched."""

    @property
    def logdet(self) -> Float[Array, ""]:
        """log det P, over the directions that were kept."""
        return _member(logdet_of, self, None)

    def covariance(self) -> Inexact[Array, "n n"]:
        """P⁺."""
        return _member(covariance_of, self, None)

    def variance(self, queries: Inexact[ArrayLike, "*q n"]) -> Float[Array, "*q"]:
        """qP⁺qᴴ for each row q: the variance of the prediction q x, without the noise."""
        queries = in_order_of(self.columns, queries, as_array(queries, "queries"))
        x = self.solution.x
        n = x.shape[self.soundness.ndim]
        if queries.shape[-1:] != (n,):
            raise ValueError(f"queries has the shape {queries.shape}. Give it the shape (q, {n}).")
        if jnp.iscomplexobj(queries) and not jnp.iscomplexobj(x):
            raise TypeError("queries is complex where the system is real. Pass its real part.")
        return _member(variance_of, self, queries)

    @property
    def standard_errors(self) -> Float[Array, "n *k"]:
        """The roots of P⁺'s diagonal, times the size of the noise that the residuals show.

        That is their weighted norm over the root of the degrees of freedom that the fit leaves.
        """
        return _member(standard_errors_of, self, None)

    @property
    def log_evidence(self) -> Float[Array, "*k"]:
        """The log density of each column of b, with x integrated out. It needs a ridge."""
        if not self.has_prior:
            raise ValueError("log_evidence needs a prior on every feature. Pass a ridge above 0.")
        return _member(log_evidence_of, self, None)


@as_one_operation
def posterior(
    A: Any,
    b: Any,
    *,
    ridge: ArrayLike | None = None,
    weights: Any = None,
    on_failure: OnFailure = "raise",
) -> Posterior:
    """Solve as `solve` does, and keep the factor for the covariance of x and the evidence.

    Args:
        A: a dense array or table of any shape and rank, or a sparse matrix whose factor fits in the
            default memory.
        b: of shape (m,) or (m, k).
        ridge: the precision of the prior: a scalar, or one for each feature as in `solve`.
        weights: the precisions of the noise, of shape (m,). A row of weight 0 is left out.
        on_failure: as for `solve`.

    Example:
        >>> import tajax
        >>> A, b = [[1.0, 0.0], [1.0, 1.0], [1.0, 2.0], [1.0, 3.0]], [1.0, 3.0, 4.0, 8.0]
        >>> print(tajax.posterior(A, b).standard_errors.round(1))
        [0.8 0.4]
        >>> print(f"{tajax.posterior(A, b, ridge=1.0).log_evidence:.2f}")
        -8.90
    """
    check_on_failure(on_failure)
    tables, A = {"A": A, "b": b}, read_map(A)
    if isinstance(A, FunctionMap):
        raise TypeError("A is matrix-free, but tajax.posterior needs its entries. Pass an array.")
    b = read_vector(A, b, "b")
    check_sides(A, b)
    weights = None if weights is None else read_weights(A, weights, b)
    ridge = None if ridge is None else read_ridge(ridge, A, b)
    if has_open_columns(A, b):
        raise ValueError("b has a symbolic number of columns. Use jax.vmap over them.")
    if weights is not None and weights.shape[1:] == (1,):
        weights = weights[:, 0]
    if (weights is not None and weights.ndim == 2) or varies_by_column(ridge, b):
        raise ValueError(
            "The columns of b have different weights or ridges, and so no one posterior. Use "
            "jax.vmap over them."
        )
    check_host_data(tables, A, b, weights, ridge, on_failure)
    given = Arguments(A, b, np.zeros(()), np.zeros(()), weights=weights, ridge=ridge)  # type: ignore[arg-type]
    method = _FOR_DENSE if A.is_dense else _FOR_SPARSE

    def run(mode: OnFailure) -> Posterior:
        plan = plan_for(method, method, A.shape[1], None, False, mode, False)
        solution, factor, soundness = _factored(given, plan)
        source = _Rows(jax.tree.map(jnp.asarray, given), factor, plan)
        return Posterior(solution, source, soundness, has_prior(ridge), column_names(tables["A"]))

    code_of = lambda found: found.solution.status.code  # noqa: E731
    return run_checked(run, code_of, on_failure, "tajax.posterior", given._asdict())


def has_prior(ridge: Any) -> bool:
    """False where the ridge is known not to be positive."""
    return ridge is not None and (not isinstance(ridge, np.ndarray) or bool(np.all(ridge > 0)))


def soundness_of(solution: Solution) -> Scalar:
    """1 if any column of b was solved, as P is then sound. It depends on the failure check."""
    is_sound = jnp.any(solution.converged) | (solution.steps.size == 0)
    return jnp.where(is_sound, jnp.ones((), solution.condition.dtype), jnp.nan)


@entry_point(lambda given, _: (solution_specs(given), REPLICATED, REPLICATED))
def _factored(given: Arguments, plan: Plan) -> tuple[Solution, Factor, Scalar]:
    posed = pose(given, None, None, plan)
    problem = posed.extension.problem
    fixed = lax.stop_gradient(problem)
    system = plan.method.setup(replace(fixed.system, unshifted=True), fixed.ridge)
    if system.factor is None:
        raise ValueError(
            f"A has the shape {given.A.shape}, but tajax.posterior needs some entries, and for a "
            "sparse A a factor that fits in 512 MiB. For many rows, use a tajax.Stream."
        )
    extension = posed.extension._replace(problem=replace(problem, system=system))
    solution = solution_of(posed._replace(extension=extension), plan)
    if not system.factor.is_dense:  # steps may have found x, but they give no covariance
        code = jnp.where(system.factor.root.rank < 0, STALLED, SOLVED).astype(jnp.int32)[None]
        subject = "The factor for tajax.posterior"
        code = code + guard_on_mesh(plan.on_failure, code, system.norm[None], subject, 0 * code)[1]
        worst = jnp.maximum(solution.status.code, code[0])
        solution = eqx.tree_at(lambda solution: solution.status.code, solution, worst)
    return solution, system.factor, soundness_of(solution)


class _Rows(Source):
    given: Arguments
    factor: Factor
    plan: Plan = eqx.field(static=True)

    def model(self) -> Model:
        posed = pose(self.given, None, None, self.plan)
        (problem, scales), weights = posed.extension, self.given.weights
        ridge, n = None if problem.ridge is None else problem.ridge[0], problem.A.shape[1]
        parts = self.factor, Scaled(problem.A, problem.sqrt_scale), problem.weights, ridge
        P = FromWideRows(*parts, problem.system.A) if problem.system.wide else FromRows(*parts)

        real = problem.sqrt_scale.dtype
        scales = jnp.ones(n, real) if scales is None else scales
        log_unit = 2 * jnp.log(problem.sqrt_scale) - jnp.log(problem.weight_unit)
        unit = problem.sqrt_scale / problem.weight_unit * problem.sqrt_scale
        given = jnp.ravel(0 if self.given.ridge is None else self.given.ridge).astype(real)
        weights = jnp.ones(self.given.A.shape[0], real) if weights is None else weights.astype(real)
        count, logs = jnp.sum(weights > 0).astype(real), jnp.log(jnp.where(weights > 0, weights, 1))
        b = times(problem.weight_unit, entrywise(problem.root_weights, masked(problem, problem.b)))
        log_scales = log_unit + jnp.log(scales)
        return Model(P, unit * scales, log_scales, log_unit, given, count, logs.sum(), b)


@entry_point()
def _member(function: Callable[..., Array], whole: Posterior, queries: Array | None) -> Array:
    """One member, also for each item of a batch that `vmap` has returned."""

    def of(one: Posterior) -> Array:
        found = function(one.source.model(), one.solution, queries)
        return one.soundness.astype(found.dtype) * found

    for _ in range(whole.soundness.ndim):
        of = jax.vmap(of)
    return of(whole)
