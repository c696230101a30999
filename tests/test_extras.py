"""The modules that need an optional extra, when it is installed but does not import."""

import importlib
import sys

import pytest


@pytest.mark.parametrize(
    ("module", "package"), [("nnx", "flax"), ("interop", "lineax"), ("plot", "matplotlib")]
)
@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("from jax import removed", "cannot import name 'removed' from 'jax'"),
        ("import its_dependency", "No module named 'its_dependency'"),
    ],
)
def test_a_broken_extra_shows_its_own_error(tmp_path, monkeypatch, module, package, source, cause):
    (tmp_path / f"{package}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, package, raising=False)
    monkeypatch.delitem(sys.modules, f"tajax.{module}", raising=False)
    with pytest.raises(ImportError, match=cause):
        importlib.import_module(f"tajax.{module}")
