import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import pytest

import tajax
from tajax._cli.main import main


def verdicts(output):
    return re.findall(r"^check +(\w+)", output, re.MULTILINE)


def test_the_demonstration_passes_both_checks(capsys):
    assert main([]) == 0
    output = capsys.readouterr().out
    assert verdicts(output) == ["passed", "passed"]
    assert "proves for 8 of 8 right-hand sides" in output


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        ("x", ["FAILED", "passed"]),
        ("status", ["FAILED", "passed"]),
        ("gradient", ["passed", "FAILED"]),
    ],
)
def test_the_demonstration_catches_a_faulty_solver(monkeypatch, capsys, fault, expected):
    real_solve = tajax.solve

    def solve(A, b, **options):
        if isinstance(A, jax.core.Tracer):
            # `pinv` stands in, since it compiles much sooner than the real gradient.
            A = jax.lax.stop_gradient(A) if fault == "gradient" else A
            return SimpleNamespace(x=jnp.linalg.pinv(A) @ b)
        return real_solve(A, {"x": b + 1e-6, "status": 0 * b}.get(fault, b), **options)

    monkeypatch.setattr(tajax, "solve", solve)
    assert main([]) == 1
    output, errors = capsys.readouterr()
    assert verdicts(output) == expected
    assert errors == "tajax: the demonstration failed a check\n"
