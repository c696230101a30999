"""What can be wrong with a solve, as a number that a compiled program carries, and in words."""

from functools import reduce

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from tajax._results.status import INFEASIBLE, MAX_STEPS, NONFINITE

NOT_FINITE = "holds NaN or inf. Fill or drop that entry, or give its row a weight of 0."
TOO_SMALL = "holds numbers below the normal range, which count as 0. Rescale it, or use float64."

# What a stream's own fault, counted from 1, stands for. Streams are stored: only add to the end.
STREAM_FAULTS = {
    "tiny batch": f"a batch that was added {TOO_SMALL}",
    "added b": f"the b of a batch that was added {NOT_FINITE}",
    "added A": f"the A of a batch that was added {NOT_FINITE}",
    "added weights": "the weights of a batch that was added hold a negative number, NaN or inf.",
    "factor": "a factor given to forget was negative, NaN or inf.",
    "version": "the stream was stored in a format that this tajax does not read. Upgrade tajax.",
}

# A fault's number is its place here, counted from 1, and the highest is the one that is reported.
# So a cause stands after what it may spoil: a weight of NaN makes the weighted A and b NaN too.
FAULTS = {
    "tiny x0": f"x0 {TOO_SMALL}",
    "tiny ridge": "ridge is below the normal range, and counts as 0 beside an A that is small "
    "enough for it to matter. Rescale A, or use float64.",
    "spread ridge": "ridge is so large for some features that a solve with a radius would lose the "
    "others. Drop those features, or use float64.",
    "tiny b": f"b {TOO_SMALL}",
    "tiny A": f"A {TOO_SMALL}",
    "tiny weights": f"weights {TOO_SMALL}",
    "x0": "x0 holds NaN or inf.",
    "b": f"b {NOT_FINITE}",
    "A": f"A {NOT_FINITE}",
    "matvec": "A is an Operator whose matvec is not linear. Move a constant term into b, and "
    "linearise anything else with jax.jvp.",
    "preconditioner": "preconditioner is not positive definite, or returns NaN or inf.",
    "equality": "equality holds NaN or inf.",
    "bounds": "bounds hold NaN, or a lower bound is above its upper bound.",
    "radius": "radius is negative or NaN.",
    "atol": "atol is negative or NaN.",
    "rtol": "rtol is negative, NaN or inf.",
    "ridge": "ridge is negative, NaN or inf.",
    "weights": "weights holds a negative number, NaN or inf.",
    **STREAM_FAULTS,
}

_REASONS = (
    "ran out of steps (MAX_STEPS). Raise max_steps or memory_bytes, loosen rtol, or add a ridge.",
    "stalled (STALLED): rounding allows no more progress, or x is too small for its dtype. "
    "Scale the columns of A, loosen rtol, add a ridge, or use float64. A preconditioner must "
    "be positive definite, and its derivatives need a unique minimiser.",
    "met a value that it cannot use (NONFINITE): its answer overflows, or it was given an invalid "
    "number. Rescale the data, or use float64.",
    "found that no x meets the equality constraints (INFEASIBLE), within the bounds if there are "
    "any. Mend or drop the rows of C and d that contradict the others, or widen the bounds.",
)
_ALTERNATIVES = 'With on_failure="nan" a failed item gives NaN, and with "ignore" its best iterate.'


def find_fault(found: dict[str, Bool[Array, "..."]], known: Array | int = 0) -> Int[Array, "..."]:
    """The highest of the `known` fault and those whose flag is set, or 0 for none."""
    numbers = (
        jnp.atleast_1d(flag).astype(jnp.int32) * (1 + list(FAULTS).index(name))
        for name, flag in found.items()
    )
    return reduce(jnp.maximum, numbers, jnp.asarray(known, jnp.int32))


def bad_input(subject: str, complaint: str) -> str:
    """The message for an argument that cannot be used."""
    return f"{subject} cannot use its input (NONFINITE): {complaint}\n{_ALTERNATIVES}"


def messages(subject: str) -> tuple[str, ...]:
    """One for each failed status and then one for each fault, in the order of `message_index`."""
    reasons = (f"{subject} {reason}\n{_ALTERNATIVES}" for reason in _REASONS)
    return *reasons, *(bad_input(subject, complaint) for complaint in FAULTS.values())


def message_index(code: Array, fault: Array | int = 0) -> Array:
    """Which message a status has. It is negative for one that converged."""
    is_named = ((code == NONFINITE) & (fault > 0)).astype(code.dtype)
    return code - MAX_STEPS + is_named * (INFEASIBLE - NONFINITE + fault)
