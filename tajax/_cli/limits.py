"""--lower and --upper, as the bounds that `solve` takes."""

import math

import numpy as np

from tajax._cli.errors import InputError
from tajax._cli.reading import Inputs, Source, read_bound

Bounds = tuple[np.ndarray, np.ndarray]


def read_bounds(
    lower: float | Source | None, upper: float | Source | None, inputs: Inputs, decimal: str | None
) -> tuple[Bounds | None, list[str]]:
    """Both bounds on every entry of x, or None if neither is given, and notes on their files."""
    if lower is None and upper is None:
        return None, []
    length = inputs.A.shape[1]
    sides, notes = [], []
    for role, given, default in (("lower", lower, -math.inf), ("upper", upper, math.inf)):
        if isinstance(given, Source):
            values, said = read_bound(given, role, length, decimal)
            notes += said
        else:
            values = np.full(length, default if given is None else given)
        sides.append(values)
    least, most = sides

    if any(map(np.iscomplexobj, (inputs.A, inputs.b, least, most))):
        raise InputError("--lower and --upper need real numbers, in A and b too")
    empty = np.flatnonzero((least > most) | (least == math.inf) | (most == -math.inf))
    if empty.size:
        entry = empty[0]
        raise InputError(
            f"no number lies between --lower {least[entry]:g} and --upper {most[entry]:g}, "
            f"the bounds on x[{entry}]"
        )
    return (least, most), notes
