"""Minimum-norm least squares for any matrix, jitted, batched and differentiable.

Start with `tajax.solve`. Every module but `nn`, `nnx`, `interop` and `plot` is private.
"""

import importlib
from types import ModuleType

from tajax import nn
from tajax._calls.leave_one_out import leave_one_out
from tajax._calls.lstsq import lstsq
from tajax._calls.posterior import Posterior, posterior
from tajax._calls.prepare import Prepared, prepare
from tajax._calls.solve import solve
from tajax._inputs.functions import Operator
from tajax._methods.conjugate import ConjugateTriangle
from tajax._methods.rounded import RoundedTriangle
from tajax._methods.triangle import Triangle
from tajax._paper.bisection import RadiusBracket, smallest_radius
from tajax._paper.ellipsoid import in_ellipsoid
from tajax._paper.hull import in_hull
from tajax._paper.membership import Membership
from tajax._paper.support import in_convex_set
from tajax._paper.trace import Trace, trace
from tajax._results.certificate import Certificate
from tajax._results.solution import Solution
from tajax._results.status import Status
from tajax._stream.stream import Stream

# The build reads the package's version from this line.
__version__ = "0.1.0"

__all__ = [
    "Certificate",
    "ConjugateTriangle",
    "Membership",
    "Operator",
    "Posterior",
    "Prepared",
    "RadiusBracket",
    "RoundedTriangle",
    "Solution",
    "Status",
    "Stream",
    "Trace",
    "Triangle",
    "in_convex_set",
    "in_ellipsoid",
    "in_hull",
    "leave_one_out",
    "lstsq",
    "nn",
    "posterior",
    "prepare",
    "smallest_radius",
    "solve",
    "trace",
]


def __getattr__(name: str) -> ModuleType:
    """Load `interop`, `nnx` and `plot` on first use, since each needs an optional extra."""
    if name in ("interop", "nnx", "plot"):
        return importlib.import_module(f"tajax.{name}")
    raise AttributeError(f"module 'tajax' has no attribute {name!r}")
