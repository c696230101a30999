"""A method that defines only a start and a step gets the rest. Copy this one to begin another."""

from typing import NamedTuple

import jax
import numpy as np
from numpy.testing import assert_allclose

import tajax
from tajax._blocks.vectors import Block, Scalars, inner, norm, ratio, times
from tajax._methods.iterative import IterativeMethod
from tajax._methods.stages import Stage


class State(NamedTuple):
    x: Block
    residual: Block
    direction: Block
    residual_norm: Scalars
    direction_norm: Scalars


class DescentSteps(Stage):
    def start(self, A, x, residual, direction, x_unit):
        return State(x, residual, direction, norm(residual), norm(direction))

    def step(self, A, state):
        image = A.matvec(state.direction)
        length = ratio(state.direction_norm**2, inner(image, image))
        residual = state.residual - times(length, image)
        x = state.x + times(length, state.direction)
        return self.start(A, x, residual, A.rmatvec(residual), None)


class SteepestDescent(IterativeMethod):
    def stages(self, A, budget):
        return [DescentSteps()]


def test_steepest_descent_gets_a_status_and_a_gradient():
    A, b, method = np.diag([2.0, 1.0]), np.array([2.0, 3.0]), SteepestDescent()
    solution = tajax.solve(A, b, method=method)
    assert solution.status == tajax.Status.SOLVED
    assert_allclose(solution.x, [1, 3], rtol=1e-12)
    gradient = jax.grad(lambda b: tajax.solve(A, b, method=method).x.sum())(b)
    assert_allclose(gradient, [0.5, 1], rtol=1e-12)
