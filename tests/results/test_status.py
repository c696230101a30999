import jax
import jax.numpy as jnp
import numpy as np

from tajax import Status

NAMES = ["SOLVED", "LEAST_SQUARES", "ON_BOUNDARY", "MAX_STEPS", "STALLED", "NONFINITE"]


def test_codes_are_fixed_and_print_as_words():
    assert [int(getattr(Status, name)) for name in NAMES] == [0, 1, 2, 3, 4, 5]
    assert str(Status(jnp.arange(6))) == f"[{' '.join(NAMES)}]"
    assert repr(Status(jnp.array(3))) == "Status(MAX_STEPS)"


def test_comparisons_give_boolean_arrays_under_jit_and_from_either_side():
    status = Status(jnp.array([0, 3], jnp.int32))
    equal, unequal = jax.jit(lambda s: (Status.SOLVED == s, s != Status.SOLVED))(status)  # noqa: SIM300
    np.testing.assert_array_equal([equal, unequal], [[True, False], [False, True]])
    assert {Status.MAX_STEPS: "more"}[status[1]] == "more"
