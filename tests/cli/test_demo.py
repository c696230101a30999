"""The demonstration's checks. `.ci/run` runs it whole, from the installed package."""

import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import pytest

import tajax
from tajax._cli.main import main


@pytest.mark.parametrize(
    ("fault", "verdicts"),
    [
        (None, ["passed", "passed"]),
        ("x", ["FAILED", "passed"]),
        ("status", ["FAILED", "passed"]),
        ("gradient", ["passed", "FAILED"]),
    ],
)
def test_the_demonstration_fails_just_when_the_solver_is_wrong(
    monkeypatch, capsys, fault, verdicts
):
    real_solve = tajax.solve

    def solve(A, b, **options):
        if isinstance(A, jax.core.Tracer):
            # `pinv` stands in, since it compiles much sooner than the real gradient.
            A = jax.lax.stop_gradient(A) if fault == "gradient" else A
            return SimpleNamespace(x=jnp.linalg.pinv(A) @ b)
        return real_solve(A, {"x": b + 1e-6, "status": 0 * b}.get(fault, b), **options)

    monkeypatch.setattr(tajax, "solve", solve)
    status = main([])
    output, errors = capsys.readouterr()
    assert re.findall(r"^check +(\w+)", output, re.MULTILINE) == verdicts
    assert (status, errors) == (
        (1, "tajax: the demonstration failed a check\n") if fault else (0, "")
    )
