"""What `tajax.plot` draws is where the geometry says it is."""

import importlib
import sys

import jax
import numpy as np
import pytest
import scipy.sparse
from matplotlib.figure import Figure

import tajax
from tests.paper.oracles import norm

A, B = np.array([[2.0, 1.0], [0.0, 1.0]]), np.array([0.0, 2.0])


@pytest.fixture(scope="module")
def run():
    return tajax.trace(A, B, steps=10, method=tajax.Triangle(initial_radius=1.0))


@pytest.fixture
def ax():
    return Figure().subplots()


def drawn(ax):
    return {line.get_label(): line for line in ax.lines}


def radii_of(points):
    return norm(np.linalg.solve(A, points.T), axis=0)


def test_the_ellipse_is_the_image_of_a_circle(ax):
    tajax.plot.ellipse(scipy.sparse.csr_array(A), 3.0, ax=ax)
    np.testing.assert_allclose(radii_of(ax.patches[0].get_xy()), 3)


def test_a_matrix_of_rank_1_gives_a_segment(ax):
    outline = tajax.plot.ellipse([[3, 4], [6, 8]], 1.0, ax=ax).patches[0].get_xy()
    np.testing.assert_allclose(outline[:, 1], 2 * outline[:, 0], atol=1e-6)
    assert outline[:, 0].max() == pytest.approx(5)


def test_each_step_goes_toward_a_pivot_on_a_drawn_ellipse(run, ax):
    lines = drawn(tajax.plot.geometry(A, B, run, ax=ax))
    iterates, pivots = lines["iterates"].get_xydata(), lines["pivots"].get_xydata()
    np.testing.assert_allclose(iterates, np.vstack([[0, 0], np.asarray(run.x) @ A.T]))
    moves = np.diff(iterates, axis=0)
    moved = moves.any(axis=1)
    toward = pivots - iterates[:-1][moved]
    np.testing.assert_allclose(np.linalg.det(np.stack([moves[moved], toward], 1)), 0, atol=1e-12)
    np.testing.assert_allclose(radii_of(pivots), np.asarray(run.radius)[moved])
    ellipses = [radii_of(patch.get_xy())[0] for patch in ax.patches]
    np.testing.assert_allclose(ellipses, np.unique(run.radius))
    ax.figure.draw_without_rendering()


def test_the_hyperplane_separates_b_from_the_ellipse_of_its_witness(run, ax):
    first = int(np.argmax(run.witness))
    line = drawn(tajax.plot.geometry(A, B, run, steps=first + 1, ax=ax))["hyperplane"]
    start, (across, up) = np.array(line.get_xy1()), np.subtract(line.get_xy2(), line.get_xy1())
    normal = np.array([up, -across])
    assert np.all((ax.patches[-1].get_xy() - start) @ normal * ((B - start) @ normal) < 0)


def test_convergence_draws_the_three_series(run, ax):
    lines = tajax.plot.convergence(run, ax=ax).lines
    for line, values in zip(lines, (run.residual, run.radius, run.lower_bound), strict=True):
        np.testing.assert_array_equal(np.nan_to_num(line.get_ydata()), values)
        np.testing.assert_array_equal(line.get_xdata(), np.arange(1, 11))
    assert ax.get_yscale() == "log"


def test_misuse_names_the_argument(run):
    with pytest.raises(ValueError, match="A has 3 rows"):
        tajax.plot.geometry(np.eye(3), np.ones(3), run)
    with pytest.raises(ValueError, match="complex128"):
        tajax.plot.geometry(A, 1j * B, run)
    with pytest.raises(TypeError, match="run is a dict"):
        tajax.plot.convergence({})
    with pytest.raises(ValueError, match="Trace one right-hand side"):
        tajax.plot.convergence(jax.tree.map(lambda leaf: np.asarray(leaf)[..., None], run))


def test_without_matplotlib_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.delitem(sys.modules, "tajax.plot", raising=False)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        importlib.import_module("tajax.plot")
