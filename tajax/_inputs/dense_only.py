"""The arguments of a call that needs every entry of its matrix."""

from typing import Any

from tajax._inputs.arrays import as_array, is_array_like
from tajax._inputs.functions import Operator
from tajax._inputs.matrices import HoldsMap
from tajax._inputs.sparse_formats import is_sparse
from tajax._inputs.underflow import check_no_underflow


def read_dense(value: Any, name: str, call: str, advice: str) -> Any:
    """`value` as an array, or an error that says what it is, and ends with the `advice`."""
    if isinstance(value, HoldsMap):
        kind, advice = "a prepared matrix", "Pass the array that was prepared."
    elif isinstance(value, Operator) or (callable(value) and not is_array_like(value)):
        kind = "matrix-free"
    elif is_sparse(value):
        kind = "sparse"
    else:
        value = as_array(value, name)
        check_no_underflow(value, name)
        return value
    raise TypeError(f"{name} is {kind}, but tajax.{call} needs a dense array. {advice}")
