"""Every snippet in the manual and every docstring example runs, under JAX's default settings."""

import doctest
import inspect
import pkgutil
import re
from pathlib import Path

import jax
import matplotlib
import pytest

import tajax

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Flax's are named apart, so that the others can run on a JAX that Flax does not yet support.
PUBLIC = ["tajax.nnx.LeastSquares"] + [
    f"{module.__name__}.{name}"
    for module in (tajax, tajax.nn, tajax.interop, tajax.plot)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
]


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def name_of(page):
    return page.name + "-flax" * any("from flax" in snippet for snippet in snippets(page))


@pytest.fixture(autouse=True)
def default_settings(tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    with (
        jax.enable_x64(False),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("page", [p for p in PAGES if snippets(p)], ids=name_of)
def test_snippets_run_and_print_what_their_comments_say(page, capsys):
    namespace = {"__name__": page.stem}
    for snippet in snippets(page):
        exec(compile(snippet, page.name, "exec"), namespace)
        printed = capsys.readouterr().out
        for promised in re.findall(r"^\s*print\(.*\)  # (.*)$", snippet, re.M):
            assert promised in printed


@pytest.mark.thorough
@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_has_an_example_that_runs(name):
    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(pkgutil.resolve_name(name), name, globs={}):
        runner.run(example)
    assert runner.tries > 0
    assert runner.failures == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_the_readme_lists_every_page(page):
    links = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
    assert page.name in (ROOT / "README.md").read_text(encoding="utf-8") or page == PAGES[0]
