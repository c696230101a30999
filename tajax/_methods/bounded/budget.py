"""Which stages a bounded solve can afford, and how many right-hand sides each takes at once."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from tajax._blocks.control import in_groups
from tajax._inputs.numbers import MOST_STEPS
from tajax._methods.conjugate import ConjugateTriangle
from tajax._methods.method import Method
from tajax._methods.rounded import RoundedTriangle
from tajax._methods.system import System
from tajax._operators.dense import DenseMap

# With this few columns, finding an operator's entries costs less than the steps of one solve.
_FEW_COLUMNS = 64

# Past this many columns a row, the Gram matrix is too large a thing to factor.
_WIDEST = 4

# A group's matrices should fit a core's cache, but its products want at least a few rows.
_CACHED_NUMBERS = 2**17
_FEWEST = 8

# How many copies of each array XLA keeps, with a margin.
_GRAMS, _FACTORS, _TABLEAUS, _ROUNDINGS, _VECTORS = 5, 3, 8, 16, 8

# An operator's entries are found from this many products at a time.
_PRODUCTS_AT_ONCE = 16


def check_takes_bounds(method: Method, radius: object) -> None:
    """Raise unless bounds go with this method and radius."""
    if radius is not None:
        raise ValueError("bounds and radius are both given. Pass one, with a ridge to shrink x.")
    if not isinstance(method, RoundedTriangle | ConjugateTriangle):
        raise ValueError(
            f"method is {type(method).__name__}, which cannot take bounds. Pass None, "
            "tajax.RoundedTriangle() or tajax.ConjugateTriangle()."
        )


def default_max_steps(n: int) -> int:
    """The step limit. Each of the n entries may have to meet and leave its bounds several times."""
    return min(1000 + 40 * n, MOST_STEPS)


class Budget(NamedTuple):
    """Each group is how many right-hand sides go at once, and 0 if not even one fits."""

    dense: bool
    """Whether to work on A's entries from the start."""
    gram_group: int
    tableau_group: int
    plain_group: int
    plain: Method
    """The method for a plain solve on one right-hand side's free columns."""


def budget_for(method: Method, system: System, has_ridge: bool, copies: int) -> Budget:
    """Share out the method's `memory_bytes` among `copies` matrices."""
    assert isinstance(method, RoundedTriangle | ConjugateTriangle)
    (m, n), short = system.A.shape, system.short
    numbers = method.memory_bytes // (copies * system.A.dtype.itemsize)
    numbers -= 0 if system.A.is_dense else 2 * m * n

    def group(shared: int, each: int) -> int:
        fitting = max(numbers - shared, 0) // max(each + _VECTORS * (m + n), 1)
        return min(fitting, max(_FEWEST, _CACHED_NUMBERS // max(each, 1)))

    tableau = (short + n * has_ridge) * n
    tableau_group = group(2 * short * n, _TABLEAUS * tableau)
    wanted = isinstance(method, RoundedTriangle) or (method.lazy and n <= _FEW_COLUMNS)
    if wanted and tableau_group:
        gram_group = group(_GRAMS * n**2, _FACTORS * n**2) if n <= _WIDEST * m else 0
        # A ridge makes the tableau of a wide A as large as its Gram matrix.
        if gram_group or not has_ridge or n <= _FEW_COLUMNS:
            plain_group = max(group(0, 4 * m * n + _ROUNDINGS * short**2), 1)
            double = getattr(method, "double", None)
            factored = RoundedTriangle(method.memory_bytes, double=double)
            return Budget(True, gram_group, tableau_group, plain_group, factored)

    pivots = copies * n * short * system.A.dtype.itemsize
    plain_group = method.memory_bytes // max(pivots, 1) or _FEWEST
    plain = (
        method
        if isinstance(method, ConjugateTriangle)
        else ConjugateTriangle(method.memory_bytes, lazy=True)
    )
    return Budget(False, 0, tableau_group, min(plain_group, _CACHED_NUMBERS // (m + n) + 1), plain)


def with_entries(system: System) -> System:
    """The same system with a dense A, by min(m, n) products if it is not one."""
    entries = system.A.entries()
    if entries is None:
        T, short = system.T, system.short

        def columns(index: Array) -> Array:
            return T.matvec((index[:, None] == jnp.arange(short)[None]).astype(T.dtype))

        entries = in_groups(columns, _PRODUCTS_AT_ONCE, jnp.arange(short))
        entries = entries if system.wide else entries.T
    return replace(system, A=DenseMap(entries))
