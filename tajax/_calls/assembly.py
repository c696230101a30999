"""The jitted part of `solve`: pose the problem, minimise it, and build the result."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import PartitionSpec
from jaxtyping import Array, PyTree

from tajax._blocks.entry import entry_point
from tajax._blocks.meshes import spec_of
from tajax._blocks.vectors import (
    Block,
    Scalars,
    entrywise,
    epsilon,
    inner,
    norm,
    probe,
    safe_norm,
    times,
    working_dtype,
)
from tajax._calls.columns import each_column, masked_for_columns
from tajax._calls.prepare import still_known
from tajax._inputs.bounds import Box, box_of
from tajax._inputs.equality import equality_of
from tajax._inputs.matrices import align, column_spec, has_open_columns
from tajax._inputs.numbers import is_valid
from tajax._inputs.ridges import split_ridge, varies_by_column, varies_by_feature
from tajax._methods.progress import show_end
from tajax._methods.stopping import CHECK
from tajax._objective.ball import minimise_in_ball
from tajax._objective.box import minimise_in_box
from tajax._objective.derivative import Report, minimise
from tajax._objective.equality import Constraints, held_to, minimise_on_last_rows
from tajax._objective.extension import Extension, column_lengths, extend
from tajax._objective.problem import Plan, Problem
from tajax._objective.scaling import Known, in_own_units, masked, scaled_problem
from tajax._objective.screening import ridge_fault, weights_fault
from tajax._operators.frames import Frame
from tajax._operators.function import FunctionMap
from tajax._operators.linear_map import UserMap
from tajax._operators.preconditioner import Preconditioner
from tajax._results.certificate import Certificate, certify
from tajax._results.faults import find_fault
from tajax._results.solution import Solution
from tajax._results.status import Status

# How far the terms of Ax may exceed one estimate of them by random signs.
_TERMS_MARGIN = 4


class Arguments(NamedTuple):
    """Those of `solve` that may be traced, as they were read. The matrix and b come first."""

    A: UserMap
    b: PyTree
    rtol: Array
    atol: Array
    x0: PyTree = None
    weights: PyTree = None
    ridge: PyTree = None
    radius: Array | None = None
    bounds: tuple[PyTree, PyTree] | None = None
    equality: tuple[Array, Array] | None = None


def solution_specs(given: Arguments, *_: Any) -> Solution:
    """Every result is sharded by columns as b is, and only the certificate's direction by rows."""
    columns: Any = column_spec(given.A, given.b)
    x = PartitionSpec(None, *columns) if columns else columns
    bounds = None if given.bounds is None else (x, x)
    certificate = Certificate(jax.tree.map(spec_of, given.b), columns, bounds)
    return Solution(x, columns, columns, columns, certificate, columns, columns)


@entry_point(solution_specs)
def solved(given: Arguments, known: Known | None, M: Preconditioner | None, plan: Plan) -> Solution:
    """What `solve` returns."""
    if not has_own_problems(given):
        return solution_of(pose(given, known, M, plan), plan)

    if given.x0 is not None and given.x0.shape != (shape := (given.A.shape[1], given.b.shape[1])):
        raise ValueError(f"x0 has the shape {given.x0.shape}. Give it the shape {shape}.")

    own, broken = {"b": given.b, "x0": given.x0}, None
    has_feature_ridge = varies_by_feature(given.ridge, given.b)
    if varies_by_column(given.ridge, given.b):
        own["ridge"] = given.ridge
    elif given.ridge is not None:
        given = given._replace(ridge=given.ridge.ravel())
    if given.weights is not None and given.weights.ndim == 2:
        A = given.A.astype(working_dtype(given.A.dtype, given.b.dtype))
        A, broken = masked_for_columns(A, given.weights)
        given, own["weights"] = given._replace(A=A), given.weights
    d = given.equality[1] if given.equality is not None and given.equality[1].ndim == 2 else None

    def column(own: dict[str, Any], d: Array | None, broken: Array | None) -> Solution:
        equality = given.equality if d is None else (given.equality[0], d)  # type: ignore[index]
        one = given._replace(**own, equality=equality)
        return solution_of(pose(one, known, M, plan, broken=broken), plan)

    return each_column(column, (own, d, broken), given.A, plan.method, has_feature_ridge)


def has_own_problems(given: Arguments) -> bool:
    """Whether the columns of b cannot be one block. No block has an open size, but a batch may."""
    if isinstance(given.A, FunctionMap) or given.b.ndim != 2:
        return False
    is_extended = given.equality is not None or varies_by_feature(given.ridge, given.b)
    return (
        has_open_columns(given.A, given.b)
        or (given.weights is not None and given.weights.ndim == 2)
        or (is_extended and varies_by_column(given.ridge, given.b))
    )


class Posed(NamedTuple):
    """The user's problem, the one that is minimised in its place, and what else x must meet."""

    problem: Problem
    extension: Extension
    radius: Array | None
    box: Box | None
    constraints: Constraints | None
    x_frame: Frame
    b_frame: Frame


def pose(
    given: Arguments,
    known: Known | None,
    M: Preconditioner | None,
    plan: Plan,
    *,
    broken: Array | None = None,
) -> Posed:
    """Make b a block, scale, and find what is at fault.

    If A's masked rows are clear already, `broken` says whether NaN or inf was cleared from another.
    """
    A, b, x_frame, b_frame = align(given.A, given.b)
    given_ridge, given_ridges = split_ridge(given.ridge, given.b, x_frame)
    numbers = given.rtol, given.atol, given.radius, given_ridge, given_ridges
    rtol, atol, radius, ridge, ridges = jax.tree.map(lambda x: x.astype(b.real.dtype), numbers)
    faults = {
        "matvec": jnp.logical_not(A.is_linear()),
        "rtol": ~is_valid(rtol),
        "atol": ~is_valid(atol, may_be_infinite=True),
    }
    if radius is not None:
        faults["radius"] = ~is_valid(radius, may_be_infinite=True)
    balanced, constraints = None, None
    if M is not None:
        balanced, positive = M.balanced()
        faults["preconditioner"] = jnp.logical_not(positive)
    if given.equality is not None:
        C, d = equality_of(given.equality, len(b), b.dtype)
        faults["equality"] = ~jnp.isfinite(C).all() | ~jnp.isfinite(d).all(axis=1)
    fault, weights = find_fault(faults), None
    if given.weights is not None:
        weights = b_frame.spread(given.weights)
        fault = jnp.maximum(fault, weights_fault(given.weights, weights.dtype))
        A = A.clear_rows(weights == 0) if broken is None else A
    if broken is not None:
        fault = find_fault({"A": broken}, fault)

    problem = scaled_problem(
        A,
        b,
        known=still_known(known, given.A, A),
        x0=None if given.x0 is None else x_frame.to_rows(given.x0, "x0"),
        weights=weights,
        ridge=ridge,
        rtol=rtol,
        atol=atol,
        fault=fault,
        preconditioner=balanced,
        wants_all_digits=plan.wants_all_digits,
    )
    if given_ridge is not None:
        fault = jnp.maximum(problem.fault, ridge_fault(given_ridge, problem))
        problem = replace(problem, fault=fault)
    if given_ridges is not None:
        fault = jnp.maximum(problem.fault, ridge_fault(given_ridges, problem).max(initial=0))
        problem = replace(problem, fault=fault)
    if given.equality is not None:
        constraints = Constraints.of(C, d, column_lengths(problem))
    box = None if given.bounds is None else box_of(given.bounds, x_frame, A.shape[1], b.dtype)
    extension = Extension(problem, None)
    if ridges is not None or constraints is not None:
        options = {"may_scale": radius is None, "is_bounded": box is not None}
        extension = extend(problem, weights, ridge, ridges, constraints, **options)
    return Posed(problem, extension, radius, box, constraints, x_frame, b_frame)


def solution_of(posed: Posed, plan: Plan) -> Solution:
    """Minimise, and state the evidence."""
    problem, x_frame, b_frame = posed.problem, posed.x_frame, posed.b_frame
    x, report, touched = _minimiser(posed, plan)
    residual, residual_norm = _residual(problem, x)
    b, weighted = masked(problem, problem.b), entrywise(problem.weights, residual)
    direction, radius = certify(problem.A, b, weighted, touched)  # type: ignore[arg-type]
    if plan.monitor.observer is not None:
        show_end(report.steps, residual_norm)
    per_column = b_frame.per_column
    return Solution(
        x=x_frame.from_rows(x),
        status=Status(per_column(report.code)),
        steps=per_column(report.steps),
        residual_norm=per_column(report.soundness * residual_norm),
        certificate=Certificate(
            b_frame.from_rows(times(report.soundness, direction)),
            per_column(report.soundness * radius),
            None if touched is None else tuple(map(x_frame.from_rows, touched)),
        ),
        rank=per_column(report.rank),
        condition=per_column(report.condition),
    )


def _minimiser(posed: Posed, plan: Plan) -> tuple[Block, Report, Box | None]:
    """x, its report, and the bounds that it touches."""
    extension, constraints, touched = posed.extension, posed.constraints, None
    p = 0 if constraints is None else len(constraints.combinations)
    if posed.box is not None:
        box = Box(*map(extension.from_user, posed.box))
        x, report, touched = minimise_in_box(extension.problem, box, plan, p)
        touched = Box(*map(extension.to_user, touched))
    elif posed.radius is not None:
        x, report = minimise_in_ball(extension.problem, posed.radius, plan)
    elif p:
        x, report = minimise_on_last_rows(extension.problem, p, plan)
    else:
        x, report = minimise(extension.problem, plan=plan)
    x = extension.to_user(x)
    if constraints is not None:
        x, report = held_to(constraints, x, report, plan, extension.problem.fault)
    return x, report, touched


def _residual(problem: Problem, x: Block) -> tuple[Block, Scalars]:
    """A multiple of r, and ‖√W r‖. Its derivative is along r, so at rounding level it is 0."""
    user_weight_unit = problem.weight_unit
    problem, units = in_own_units(problem)
    x = units.from_user(x)
    residual = problem.b - problem.A.matvec(x)
    constant, x, fixed = lax.stop_gradient((problem, x, residual))
    value = safe_norm(entrywise(constant.root_weights, fixed))
    # Random signs show the size of the terms that Ax adds up. ‖A‖ ‖x‖ can far exceed it.
    signs = jnp.sign(probe(x.shape[1], value.dtype)[0])
    size = _TERMS_MARGIN * norm(constant.system.A.matvec(entrywise(signs, x)))
    size = size + norm(entrywise(constant.root_weights, constant.b))
    square = inner(entrywise(problem.weights, residual), residual)
    noise = (value <= CHECK * epsilon(x.dtype) * size) | (square == 0)
    length = jnp.where(noise, value, jnp.sqrt(jnp.where(noise, 1, square)))
    return residual, units.b_unit * user_weight_unit * length
