"""Symbolic shapes, other than the size of a batch."""

import jax
import numpy as np
import pytest

import tajax

A = np.array([[2.0, 0], [0, 4], [0, 0]])


@pytest.mark.thorough
def test_one_export_serves_any_number_of_columns_each_with_its_ridge():
    def solve(b, ridge):
        return tajax.solve(A, b, ridge=ridge, on_failure="nan").x

    specs = jax.export.symbolic_args_specs((np.ones((3, 2)), np.ones(2)), ("_, k", "k"))
    exported = jax.export.export(jax.jit(solve))(*specs)
    ridge = np.arange(4.0)
    expected = [2 / (4 + ridge), 4 / (16 + ridge)]
    np.testing.assert_allclose(exported.call(np.ones((3, 4)), ridge), expected)


def test_an_open_number_of_rows_is_refused_with_a_way_round():
    specs = jax.export.symbolic_args_specs((A, np.ones(3)), "m, ...")
    with pytest.raises(ValueError, match=r"A has the symbolic shape \(m, 2\).*weights of 0"):
        jax.export.export(jax.jit(tajax.solve))(*specs)
