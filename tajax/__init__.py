"""Minimum-norm least squares for any matrix, jitted, batched and differentiable.

Start with `tajax.solve`. Every module but `nn`, `interop` and `plot` is private.
"""

import importlib
from types import ModuleType

from tajax import nn
from tajax._bisection import RadiusBracket, smallest_radius
from tajax._certificate import Certificate
from tajax._membership.ellipsoid import in_ellipsoid
from tajax._membership.hull import in_hull
from tajax._membership.result import Membership
from tajax._membership.support import in_convex_set
from tajax._methods.conjugate import ConjugateTriangle
from tajax._methods.rounded import RoundedTriangle
from tajax._methods.triangle import Triangle
from tajax._operators.function import Operator
from tajax._prepare import Prepared, prepare
from tajax._solution import Solution
from tajax._solve import solve
from tajax._status import Status
from tajax._trace import Trace, trace

__all__ = [
    "Certificate",
    "ConjugateTriangle",
    "Membership",
    "Operator",
    "Prepared",
    "RadiusBracket",
    "RoundedTriangle",
    "Solution",
    "Status",
    "Trace",
    "Triangle",
    "in_convex_set",
    "in_ellipsoid",
    "in_hull",
    "nn",
    "prepare",
    "smallest_radius",
    "solve",
    "trace",
]


def __getattr__(name: str) -> ModuleType:
    """Load `interop` and `plot` on first use, since each needs an optional extra."""
    if name in ("interop", "plot"):
        return importlib.import_module(f"tajax.{name}")
    raise AttributeError(f"module 'tajax' has no attribute {name!r}")
