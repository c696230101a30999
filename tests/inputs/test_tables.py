"""Frames, series and other things that say how to become an array."""

from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

import tajax
from tests.test_nn import TARGETS, WEIGHTS

COLUMNS = {
    "area": np.linspace(1.0, 3.0, 9) ** 2,
    "rooms": np.array([1, 2, 2, 3, 1, 4, 5, 3, 6]),
    "garden": np.arange(9) % 2 == 0,
    "price": [Decimal(cents) / 100 for cents in (5, 70, 31, 2, 99, 140, 8, 66, 13)],
}
A = np.array(list(COLUMNS.values()), float).T
PANDAS, POLARS = pd.DataFrame(COLUMNS), pl.DataFrame(COLUMNS)


class WithArray:
    def __init__(self, array):
        self.array = array

    def __array__(self, dtype=None, copy=None):
        return self.array


class WithJaxArray:
    def __init__(self, array):
        self.array = array

    def __jax_array__(self):
        return jnp.asarray(self.array)


@pytest.mark.parametrize(
    "arguments",
    [
        (PANDAS, pd.DataFrame(TARGETS), pd.Series(WEIGHTS)),
        (
            PANDAS.convert_dtypes(),
            pd.DataFrame(TARGETS, dtype="Float64"),
            pd.Series(WEIGHTS, dtype=object),
        ),
        (POLARS, pl.DataFrame(TARGETS), pl.Series(WEIGHTS)),
        tuple(map(WithArray, (A, TARGETS, WEIGHTS))),
        tuple(map(WithJaxArray, (A, TARGETS, WEIGHTS))),
    ],
    ids=["pandas", "nullable", "Polars", "__array__", "__jax_array__"],
)
def test_a_table_of_mixed_columns_is_its_numbers(arguments):
    features, targets, weights = arguments
    model = Ridge(0.3, fit_intercept=False).fit(A, TARGETS, WEIGHTS)
    assert_allclose(tajax.solve(features, targets, weights=weights, ridge=0.3).x, model.coef_.T)
    predictions = tajax.nn.LeastSquares(0.3)(features, targets, features, weights)
    assert_allclose(predictions, Ridge(0.3).fit(A, TARGETS, WEIGHTS).predict(A))


def with_gap(values):
    return [*values[:2], None, *values[3:]]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (PANDAS.assign(town="Ely"), "Column 'town' of A holds 'Ely'"),
        (PANDAS.assign(town=pd.Categorical(["1"] * 9)), "Column 'town' of A holds '1'"),
        (PANDAS.assign(sold=pd.Timestamp("2020-01-01")), "Column 'sold' of A holds"),
        (PANDAS.assign(wait=pd.Timedelta(days=1)), "Column 'wait' of A holds"),
        (POLARS.with_columns(town=pl.lit("Ely")), "Column 'town' of A holds 'Ely'"),
        (POLARS.with_columns(sold=pl.date(2020, 1, 1)), "Column 'sold' of A holds"),
        (PANDAS.assign(age=pd.array(with_gap([1] * 9))), "'age' of A has a missing value in row 2"),
        (PANDAS.assign(new=pd.array(with_gap([True] * 9))), "'new' of A has a missing value"),
        (PANDAS.assign(new=with_gap([True] * 9)), "'new' of A has a missing value"),
        (POLARS.with_columns(age=pl.Series(with_gap([1.0] * 9))), "'age' of A has a missing"),
    ],
)
def test_text_or_a_gap_is_an_error_that_names_its_column(table, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tajax.solve(table, TARGETS)


def test_nan_in_a_table_is_named_unless_its_row_is_masked():
    table, weights = PANDAS.assign(area=with_gap(A[:, 0])), WEIGHTS * (np.arange(9) != 2)
    with pytest.raises(ValueError, match="'area' of features has a missing value in row 2"):
        tajax.nn.fit(table, TARGETS, WEIGHTS)
    model = Ridge().fit(A, TARGETS, weights)
    assert_allclose(tajax.nn.fit(table, TARGETS, weights).coefficients, model.coef_.T)


def test_an_operator_takes_a_series_for_an_array():
    double = tajax.Operator(lambda x: 2 * x, jnp.zeros(2))
    assert_allclose(tajax.solve(double, pd.Series([2.0, 4.0])).x, [1, 2])


def test_a_ref_is_an_error_that_names_it():
    with pytest.raises(TypeError, match=r"b is a jax\.Ref"):
        tajax.solve(A, jax.new_ref(jnp.ones(9)))


@pytest.mark.parametrize("library", [pd, pl])
def test_queries_are_matched_by_name_if_they_have_the_same_names_and_else_by_position(library):
    columns = {"a": [1.0, 2, 4, 7], "b": [0.0, 1, 0, 3], "c": [5.0, 2, 2, 1]}
    A = np.column_stack(list(columns.values()))
    features, targets = library.DataFrame(columns), A @ [1, 10, 100] + 3
    fit, shuffled = tajax.nn.fit(features, targets, ridge=0.0), features[["c", "a", "b"]]
    layer = tajax.nn.LeastSquares(0.0)
    for found in (
        fit(shuffled),
        layer(features, targets, shuffled),
        fit(pd.DataFrame(columns).iloc[:, ::-1]),
    ):
        np.testing.assert_allclose(found, targets)
    np.testing.assert_allclose(fit(pd.Series({"b": 0.0, "c": 5, "a": 1})), targets[0])
    renamed = library.DataFrame(dict(zip("cax", columns.values(), strict=True)))
    np.testing.assert_allclose(fit(renamed), targets)
    variance = tajax.posterior(features, targets).variance(shuffled)
    np.testing.assert_allclose(variance, np.diag(A @ np.linalg.pinv(A)))


def test_a_fit_on_a_sparse_matrix_names_the_mend():
    with pytest.raises(TypeError, match=r"features is sparse.*tajax\.solve with a ridge for each"):
        tajax.nn.fit(scipy.sparse.eye_array(3), np.ones(3))
