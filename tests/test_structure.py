import ast
from graphlib import TopologicalSorter
from pathlib import Path

import torch_guarded_agd
from tests.registry import REGISTRY
from torch_guarded_agd import classic

PACKAGE = Path(torch_guarded_agd.__file__).parent
MAY_IMPORT = {
    "core": set(),
    "search": {"core"},
    "guarded": {"core", "search"},
    "quasi_newton": {"core", "search", "guarded"},
    "classic": {"core", "search", "guarded"},
    "problems": set(),
}


def imports(path):
    """The package's modules that `path` imports, as (folder, module)."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            assert all(not alias.name.startswith(PACKAGE.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not (node.module or "").startswith(PACKAGE.name), "imports are relative"
            parts = [path.parent.name] * (node.level == 1) + (node.module or "").split(".")
            parts = [part for part in parts if part]
            if node.level:
                yield from (tuple([*parts, alias.name][:2]) for alias in node.names)


def test_imports_run_one_way():
    graph = {(path.parent.name, path.stem): set(imports(path)) for path in PACKAGE.glob("*/*.py")}
    assert {folder for folder, _ in graph} == MAY_IMPORT.keys()
    for (folder, module), needs in graph.items():
        assert {need[0] for need in needs} <= {folder, *MAY_IMPORT[folder]}, (folder, module)
    TopologicalSorter(graph).prepare()  # Raises on a cycle.


def test_every_classic_method_is_held_to_the_contract():
    assert set(classic.__all__) <= {entry.name for entry in REGISTRY}
