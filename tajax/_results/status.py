"""How a solve ended."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import Array, Int

# The codes are part of the public interface: add to the end, and never renumber.
SOLVED, LEAST_SQUARES, ON_BOUNDARY, MAX_STEPS, STALLED, NONFINITE, INFEASIBLE = range(7)
_NAMES = (
    "SOLVED",
    "LEAST_SQUARES",
    "ON_BOUNDARY",
    "MAX_STEPS",
    "STALLED",
    "NONFINITE",
    "INFEASIBLE",
)


def is_converged(code: Int[Array, "..."]) -> Array:
    """Whether a code is one of the three that come with a promise."""
    return code <= ON_BOUNDARY


@jax.tree_util.register_pytree_node_class
class Status:
    """How a solve ended: one code, or an array of them for a batch.

    | name | code | meaning |
    | --- | --- | --- |
    | `SOLVED` | 0 | Ax = b, to the tolerance |
    | `LEAST_SQUARES` | 1 | x minimises the objective, but a residual remains |
    | `ON_BOUNDARY` | 2 | x minimises it within the radius or the bounds, and one binds |
    | `MAX_STEPS` | 3 | the steps ran out |
    | `STALLED` | 4 | rounding allows no more progress |
    | `NONFINITE` | 5 | NaN or inf in the input or the answer, or an invalid traced argument |
    | `INFEASIBLE` | 6 | no x meets the equality constraints, within the bounds if there are any |

    `==` and `!=` give boolean arrays, also under `jit`. `code` holds the integers.

    Example:
        >>> import tajax
        >>> status = tajax.solve([[1.0], [1.0]], [[1.0, 1.0], [1.0, 3.0]]).status
        >>> print(status)
        [SOLVED LEAST_SQUARES]
        >>> print(status == tajax.Status.SOLVED)
        [ True False]
    """

    SOLVED: ClassVar["Status"]
    LEAST_SQUARES: ClassVar["Status"]
    ON_BOUNDARY: ClassVar["Status"]
    MAX_STEPS: ClassVar["Status"]
    STALLED: ClassVar["Status"]
    NONFINITE: ClassVar["Status"]
    INFEASIBLE: ClassVar["Status"]

    def __init__(self, code: Any) -> None:
        self.code = code

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch."""
        return np.shape(self.code)

    def __eq__(self, other: object) -> Any:
        return self.code == (other.code if isinstance(other, Status) else other)

    def __ne__(self, other: object) -> Any:
        equal = self == other
        return not equal if isinstance(equal, bool) else ~equal

    def __hash__(self) -> int:
        return hash(int(self))

    def __int__(self) -> int:
        return int(self.code)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.code, dtype=dtype, copy=copy)

    def __getitem__(self, index: Any) -> "Status":
        return Status(self.code[index])

    def __iter__(self) -> Iterator["Status"]:
        return map(Status, self.code)

    def __str__(self) -> str:
        known = isinstance(self.code, jax.Array | np.ndarray | np.integer | int)
        if not known or isinstance(self.code, jax.core.Tracer):
            return str(self.code)
        return np.array2string(np.asarray(self.code), formatter={"int": _NAMES.__getitem__})

    def __repr__(self) -> str:
        return f"Status({self})"

    def tree_flatten(self) -> tuple[tuple[Any], None]:
        return (self.code,), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[Any]) -> "Status":
        return cls(*leaves)


for _code, _name in enumerate(_NAMES):
    setattr(Status, _name, Status(np.int32(_code)))
