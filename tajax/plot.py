"""Pictures of a run: its geometry in the plane, and its convergence. They need matplotlib."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from tajax._blocks.vectors import working_dtype
from tajax._inputs.matrices import align, read_map, read_vector
from tajax._inputs.numbers import read_number, read_steps
from tajax._operators.linear_map import UserMap
from tajax._paper.trace import Trace

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ModuleNotFoundError as error:
    if error.name != "matplotlib":  # it is installed, and its own error says what is wrong
        raise
    raise ImportError(
        "tajax.plot needs matplotlib. Install it with `pip install matplotlib`, or install tajax "
        'with its "plot" extra.'
    ) from error

__all__ = ["convergence", "ellipse", "geometry"]

# From Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
_BLUE, _ORANGE, _GREEN, _RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"


def ellipse(A: Any, radius: float, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw the ellipse {Ax : ‖x‖ ≤ radius}, which is a segment if A has rank 1.

    Args:
        A: a real matrix with two rows, of any kind that `solve` accepts.
        radius: a finite scalar, 0 or more.
        ax: where to draw; by default a new figure.
        **style: passed to matplotlib's `fill`.

    Example:
        >>> import tajax
        >>> ax = tajax.plot.ellipse([[2.0, 0.0], [0.0, 1.0]], 3.0)
        >>> print(ax.dataLim.max.round(2))
        [6. 3.]
    """
    matrix, radius = _two_rows(jax.device_put(read_map(A))), read_number(radius, "radius")
    squares, axes = np.linalg.eigh(matrix @ matrix.T)
    angles = np.linspace(0, 2 * np.pi, 241)
    outline = radius * (axes * np.sqrt(squares.clip(0))) @ [np.cos(angles), np.sin(angles)]
    ax = _or_new(ax)
    style = {"facecolor": (0.5, 0.5, 0.5, 0.07), "edgecolor": "0.5"} | style
    ax.fill(*outline, **style)
    ax.set_aspect("equal")
    return ax


def geometry(
    A: Any, b: Any, run: Trace, *, steps: int | None = None, ax: Axes | None = None
) -> Axes:
    """Show how a solve of two equations moved through the plane.

    It draws b, the iterates, the ellipse of each radius, the pivots of `Triangle`, the witnesses,
    and the last witness's hyperplane, which bisects the way to b and separates b from its ellipse.

    Args:
        A: a real matrix with two rows, of any kind that `solve` accepts.
        b: one real right-hand side.
        run: the result of `tajax.trace` for this A and b.
        steps: draw only this many steps.
        ax: where to draw; by default a new figure.

    Example:
        >>> import tajax
        >>> A, b = [[2.0, 1.0], [0.0, 1.0]], [0.0, 2.0]
        >>> run = tajax.trace(A, b, steps=10, method=tajax.Triangle(initial_radius=1.0))
        >>> tajax.plot.geometry(A, b, run).get_legend_handles_labels()[1]
        ['ellipse', 'pivots', 'iterates', 'witnesses', 'hyperplane', 'b']
    """
    count = _steps_to_draw(run, steps)
    A = read_map(A)
    A, rows, x_frame, _ = align(*jax.device_put((A, read_vector(A, b, "b"))))
    matrix, p = _two_rows(A), np.asarray(rows[0], float)
    x = jax.vmap(lambda x: x_frame.to_rows(x, "An iterate of run")[0])(run.x)
    iterates = np.vstack([np.zeros(2), np.asarray(x, float)[:count] @ matrix.T])
    radii = np.append(run.initial_radius, np.asarray(run.radius)[:count])
    witnesses = iterates[1:][np.asarray(run.witness)[:count]]

    ax = _or_new(ax)
    has_pivots = radii[0] > 0  # only Triangle starts with a radius
    # Its radius stays or at least doubles, which rounding cannot blur.
    grew = radii[1:] > 1.5 * radii[:-1] if has_pivots else radii[1:] > radii[:-1]
    for index, radius in enumerate(radii[np.append(has_pivots, grew)]):
        ellipse(matrix, radius, ax=ax, label=None if index else "ellipse")
    if has_pivots and not grew.all():
        starts = iterates[:-1][~grew]
        directions = (p - starts) @ matrix
        lengths = radii[:-1][~grew] / np.linalg.norm(directions, axis=1)
        pivots = (lengths[:, None] * directions) @ matrix.T
        ax.plot(*np.stack([starts, pivots]).transpose(2, 0, 1), color=_ORANGE, linewidth=0.6)
        ax.plot(*pivots.T, "^", color=_ORANGE, markersize=5, label="pivots")
    ax.plot(*iterates.T, "o-", color=_BLUE, markersize=3.5, label="iterates")
    if len(witnesses):
        ax.plot(*witnesses.T, "s", color=_RED, fillstyle="none", markersize=8, label="witnesses")
        middle, (across, up) = (p + witnesses[-1]) / 2, p - witnesses[-1]
        along = middle + np.array([-up, across])
        ax.axline(tuple(middle), tuple(along), color=_RED, linestyle="--", label="hyperplane")
    ax.plot(*p, "*", color="black", markersize=11, label="b")
    # Widening the limits leaves room for the legend, but matplotlib refuses that on shared axes.
    shared = len(ax.get_shared_x_axes().get_siblings(ax)) > 1
    ax.set_aspect("equal", adjustable="box" if shared else "datalim")
    ax.legend(fontsize="small")
    return ax


def convergence(run: Trace, *, ax: Axes | None = None) -> Axes:
    """Show a solve's residual, its radius and its lower bound on ‖x‖ by step, on a log scale.

    Args:
        run: the result of `tajax.trace` for one right-hand side, with any A and any method.
        ax: where to draw; by default a new figure.

    Example:
        >>> import tajax
        >>> A, b = [[2.0, 1.0], [0.0, 1.0]], [0.0, 2.0]
        >>> run = tajax.trace(A, b, steps=10, method=tajax.Triangle(initial_radius=1.0))
        >>> tajax.plot.convergence(run).get_legend_handles_labels()[1]
        ['residual ‖b − Ax‖', 'radius', 'lower bound on ‖x‖']
    """
    count = _steps_to_draw(run, None)
    ax = _or_new(ax)
    for values, label, style in (
        (run.residual, "residual ‖b − Ax‖", {"color": _BLUE}),
        (run.radius, "radius", {"color": _ORANGE, "drawstyle": "steps-post"}),
        (run.lower_bound, "lower bound on ‖x‖", {"color": _GREEN, "linewidth": 1}),
    ):
        shown = np.asarray(values, float)[:count]
        shown = np.where(shown > 0, shown, np.nan)  # a log scale has no place for 0
        marker = "." if count <= 50 else ""
        ax.plot(np.arange(1, count + 1), shown, marker=marker, label=label, **style)
    ax.set(xlabel="step", yscale="log")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.legend(fontsize="small")
    return ax


def _or_new(ax: Axes | None) -> Axes:
    return pyplot.subplots()[1] if ax is None else ax


def _two_rows(A: UserMap) -> Float[np.ndarray, "2 n"]:
    A = A.astype(working_dtype(A.dtype))
    if A.shape[0] != 2 or jnp.issubdtype(A.dtype, jnp.complexfloating):
        raise ValueError(
            f"A has {A.shape[0]} rows, and the system's dtype is {A.dtype}. The plane can show "
            "only two real equations; tajax.plot.convergence shows any system."
        )
    return np.asarray(A.rmatvec(jnp.eye(2, dtype=A.dtype)), float)


def _steps_to_draw(run: Trace, steps: int | None) -> int:
    if not isinstance(run, Trace):
        raise TypeError(f"run is a {type(run).__name__}. Pass the result of tajax.trace.")
    if run.residual.ndim != 1:
        raise ValueError(
            f"run.residual has the shape {run.residual.shape}. Trace one right-hand side, with b "
            "of the shape (m,)."
        )
    return int(run.steps) if steps is None else min(int(run.steps), read_steps(steps, "steps"))
