"""Raise a failure on the host, where the entry that caused it can be named."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from tajax._blocks.entry import is_eager
from tajax._blocks.sizes import smallest_normal, underflow_mark
from tajax._blocks.vectors import working_dtype
from tajax._operators.dense import DenseMap
from tajax._operators.function import FunctionMap
from tajax._operators.sparse import SparseMap
from tajax._results.failure import EQUINOX_MODE, OnFailure
from tajax._results.faults import bad_input, message_index, messages
from tajax._results.status import MAX_STEPS

T = TypeVar("T")

_NEVER_NEGATIVE = ("weights", "ridge", "rtol", "atol", "radius")
_MAY_BE_INFINITE = ("atol", "radius", "bounds")


def run_checked(
    run: Callable[[OnFailure], T],
    code_of: Callable[[T], Array],
    on_failure: OnFailure,
    subject: str,
    given: dict[str, Any] | Callable[[], Array],
) -> T:
    """`run(on_failure)`, with an error that says what failed. `code_of` gives a result's status.

    Outside all transformations the program holds no check, and its status is read here.

    Args:
        subject: the public function's name.
        given: the arguments as they were read, by the user's names. The matrix and the right-hand
            side come first. Where the cause is not among them, a function gives the faults.
    """
    if on_failure != "raise" or EQUINOX_MODE in ("nan", "off"):
        return run("nan" if on_failure == "raise" else on_failure)
    if EQUINOX_MODE == "raise" and is_eager():
        result = run("nan")
        code = np.asarray(code_of(result)).max(initial=0)
        if code < MAX_STEPS:
            return result
        message = messages(subject)[message_index(code, np.max(given()) if callable(given) else 0)]
    else:
        try:
            return run("raise")
        except eqx.EquinoxRuntimeError as error:  # under `grad` or `vmap`, but not under `jit`
            message = _own_part(str(error))
    if "NONFINITE" in message and not callable(given) and (complaint := _complaint(given)):
        message = bad_input(subject, complaint)
    raise eqx.EquinoxRuntimeError(message)


def _own_part(message: str) -> str:
    """A message without the stack and the advice that Equinox puts around it."""
    return message.rpartition("EquinoxRuntimeError: ")[2].partition("\n\n")[0]


class _Array(NamedTuple):
    """One array of an argument, on the host."""

    argument: str
    name: str
    values: np.ndarray
    """Its own axes come after one for each enclosing `vmap`."""
    own_axes: int
    places: tuple[np.ndarray, np.ndarray] | None = None
    """The row and the column of each value of a sparse matrix."""


def _complaint(given: dict[str, Any]) -> str | None:
    """Words on the first entry that a solve cannot use, if there is one."""
    if jax.sharding.get_abstract_mesh().manual_axes or jax.process_count() > 1:
        return None
    arrays, data = list(_arrays(given)), list(given)[:2]
    dtypes = (array.values.dtype for array in arrays if array.argument in data)
    dtype, weights = working_dtype(*dtypes), [a for a in arrays if a.argument == "weights"]
    for is_bad in (_is_invalid, _is_too_small):
        for array in arrays:
            bad = is_bad(array, dtype, array.argument in data[1:])
            if array.argument in data:
                bad = bad & _is_live(array, weights, array.argument == data[0])
            if bad.any():
                return _describe(array, bad, dtype, maskable=array.argument in data)
    return None


def _arrays(given: dict[str, Any]) -> Iterator[_Array]:
    """All the arrays. An Operator's come last, since its matvec may make no use of a NaN."""
    for name, value in sorted(given.items(), key=lambda item: isinstance(item[1], FunctionMap)):
        if isinstance(value, SparseMap):
            places = _on_host(value.backward.sources), _on_host(value.forward.sources)
            yield _Array(name, name, _on_host(value.values), 1, places)
        elif isinstance(value, FunctionMap):
            for leaf in filter(eqx.is_inexact_array, jax.tree.leaves(value.function)):
                words = f"{name}'s matvec uses an array of shape {leaf.shape}, whose entry "
                yield _Array("matvec", words, _on_host(leaf), leaf.ndim)
        else:
            tree = value.matrix if isinstance(value, DenseMap) else value
            for path, leaf in jax.tree.leaves_with_path(tree):
                yield _Array(name, name + jax.tree_util.keystr(path), _on_host(leaf), np.ndim(leaf))


def _on_host(array: Any) -> np.ndarray:
    """The values of an array, even under `grad` or `vmap`."""
    if not isinstance(array, jax.core.Tracer):
        return np.asarray(array)
    seen: list[np.ndarray] = []

    def keep(values: Array) -> Array:
        seen.append(np.array(values))
        return values

    array = jax.lax.stop_gradient(array)
    jax.block_until_ready(jax.pure_callback(keep, array, array, vmap_method="expand_dims"))
    return seen[0]


def _sizes(values: np.ndarray) -> np.ndarray:
    return np.abs(values.astype(complex if values.dtype.kind == "c" else float))


def _is_invalid(array: _Array, dtype: np.dtype, _by_column: bool) -> np.ndarray:
    sizes = _sizes(array.values)
    most = np.inf if array.argument in _MAY_BE_INFINITE else float(jnp.finfo(dtype).max)
    return ~(sizes <= most) | (array.argument in _NEVER_NEGATIVE and array.values < 0)


def _is_too_small(array: _Array, dtype: np.dtype, by_column: bool) -> np.ndarray:
    sizes, batch_axes = _sizes(array.values), array.values.ndim - array.own_axes
    if array.argument in ("matvec", "rtol", *_MAY_BE_INFINITE):
        return np.zeros(sizes.shape, bool)
    dtype = _narrower(array, dtype)
    axes = tuple(range(batch_axes, sizes.ndim))[: 1 if by_column else None]
    largest = np.max(sizes, axis=axes, keepdims=True, initial=0, where=np.isfinite(sizes))
    matters = largest <= underflow_mark(dtype, in_matrix=not by_column)
    return matters & (sizes > 0) & (sizes < smallest_normal(dtype))


def _narrower(array: _Array, dtype: np.dtype) -> np.dtype:
    """The dtype in which the array's numbers can underflow: the solve's, or its own."""
    own = array.values.dtype
    return own if own in (np.float32, np.complex64) else dtype


def _is_live(array: _Array, weights: list[_Array], is_matrix: bool) -> np.ndarray | bool:
    """Which entries of A or b lie in a row that no weight of 0 masks."""
    path = array.name.removeprefix(array.argument)
    own = next((w for w in weights if w.name == f"weights{path}"), None)
    if own is None:
        return True
    live, axes = own.values != 0, own.own_axes
    if axes == 2 and is_matrix:  # each column of b has its own weights
        live, axes = live.any(axis=-1), 1
    if array.places is None:
        return live.reshape(live.shape + (1,) * (array.own_axes - axes))
    live = np.concatenate([live, np.zeros_like(live[..., :1])], axis=-1)  # the row of the padding
    rows = array.places[0]
    live, rows = (np.array(part, ndmin=max(live.ndim, rows.ndim)) for part in (live, rows))
    return np.take_along_axis(live, rows, axis=-1)


def _describe(array: _Array, bad: np.ndarray, dtype: np.dtype, *, maskable: bool) -> str:
    index = np.unravel_index(bad.argmax(), bad.shape)
    value = np.broadcast_to(array.values, bad.shape)[index]
    item, entry = index[: bad.ndim - array.own_axes], index[bad.ndim - array.own_axes :]
    if array.places is not None:
        entry = tuple(np.broadcast_to(place, bad.shape)[index] for place in array.places)
    words = f"{array.name}{list(map(int, entry)) or ''} is {value!s}"
    if item:
        words += f" in item {', '.join(map(str, item))} of the batch"
    size = _sizes(np.asarray(value))
    if array.argument in _NEVER_NEGATIVE and not 0 <= value < np.inf:
        advice = f"It must be {'finite, and ' * (array.argument not in _MAY_BE_INFINITE)}0 or more."
    elif np.isfinite(size):
        real = jnp.finfo(_narrower(array, dtype)).dtype
        words += f", which counts as {'0' if size < 1 else 'inf'} in {real}"
        advice = "Rescale the data" + ", or use float64" * (real.itemsize < 8) + "."
    else:
        words = words.replace(" is nan", " is NaN")
        advice = "Fill it in" + ", or give its row a weight of 0" * maskable + "."
    count = int(bad.sum())
    return words + f", the first of {count} such entries" * (count > 1) + f". {advice}"
