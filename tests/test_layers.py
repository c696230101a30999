"""Imports point one way, down the list in docs/architecture.md."""

import ast
from pathlib import Path

import tajax

LAYERS = [
    "__main__ _cli nn nnx interop plot",
    "__init__",
    "_paper _regression _stream",
    "_calls",
    "_objective",
    "_methods",
    "_results",
    "_inputs _factors",
    "_operators",
    "_blocks",
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer.split()}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_no_module_imports_from_a_layer_above_it_or_from_a_private_part_of_a_library():
    package = Path(tajax.__file__).parent
    for path in package.rglob("*.py"):
        own = path.relative_to(package).parts[0].removesuffix(".py")
        for name in imports(path):
            library, *parts = name.split(".")
            if library != "tajax":
                assert not any(part.startswith("_") or part == "internal" for part in parts), name
            elif own != "__init__":
                assert DEPTH.get(parts[0] if parts else "", 1) >= DEPTH[own], (path.name, name)
