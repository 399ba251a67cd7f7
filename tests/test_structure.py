import ast
import re
from collections import Counter
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

from torch.optim import Optimizer

import torch_guarded_agd
from tests.registry import REGISTRY
from torch_guarded_agd import classic

PACKAGE = Path(torch_guarded_agd.__file__).parent
CORE = [
    {"core.record", "core.options", "core.report", "core.internals", "core.formulas"},
    {"core.vectors"},
    {"core.saving"},
    {"core.geometry"},
    {"core.evaluation"},
    {"core.run", "core.ray"},
    {"core.stopping"},
    {"core.optim"},
]
"""The layers of the core. Each may import itself and those before it."""

TURNS = "gauss_newton.turns"
"""With `gauss_newton.optimizer`, the layer above the rest of that folder."""

FITS = {"gauss_newton", "error_bars", "compiling", "constraints"}
ALL_OF_CORE = set().union(*CORE)
MAY_IMPORT = {
    **{part: set().union(*CORE[: i + 1]) for i, layer in enumerate(CORE) for part in layer},
    "search": ALL_OF_CORE,
    "geometry": ALL_OF_CORE,
    "running": ALL_OF_CORE,
    "compiling": ALL_OF_CORE | {"running"},
    "paper": ALL_OF_CORE | {"search"},
    "gauss_newton": ALL_OF_CORE | {"geometry", "compiling"},
    "constraints": ALL_OF_CORE | {"geometry", "gauss_newton"},
    "guarded": ALL_OF_CORE | {"search", "geometry", "paper", "compiling", "constraints"},
    "quasi_newton": ALL_OF_CORE | {"search", "paper", "guarded"},
    TURNS: ALL_OF_CORE | {"guarded", "quasi_newton", "compiling", "gauss_newton", "constraints"},
    "error_bars": ALL_OF_CORE | {"search", "gauss_newton", "compiling"},
    "implicit": ALL_OF_CORE | FITS,
    "batched": ALL_OF_CORE | FITS | {"running", "implicit"},
    "adapters": ALL_OF_CORE | {"running", "quasi_newton", "batched", "constraints"},
    "lbfgs": ALL_OF_CORE | {"guarded", "quasi_newton", "compiling"},
    "classic": ALL_OF_CORE | {"search", "paper"},
    "problems": set(),
}
MODULES = {".".join(p.relative_to(PACKAGE).with_suffix("").parts): p for p in PACKAGE.rglob("*.py")}


def part_of(module):
    if module in (TURNS, "gauss_newton.optimizer"):
        return TURNS
    return ".".join(module.split(".")[: 2 if module.startswith("core.") else 1])


def imports(module):
    """The modules of the package that `module` imports."""
    folder = f"{PACKAGE.name}.{module}".rpartition(".")[0]
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            assert all(not alias.name.startswith(PACKAGE.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not (node.module or "").startswith(PACKAGE.name), "imports are relative"
            source = resolve_name("." * node.level + (node.module or ""), folder)
            for alias in node.names if node.level else ():
                name = f"{source}.{alias.name}".removeprefix(f"{PACKAGE.name}.")
                yield name if name in MODULES else name.rpartition(".")[0]


def test_imports_run_one_way():
    graph = {name: set(imports(name)) for name in MODULES.keys() - {"__init__", "core.__init__"}}
    assert {part_of(module) for module in graph} == MAY_IMPORT.keys()
    for module, needs in graph.items():
        assert needs <= MODULES.keys(), module
        assert set(map(part_of, needs)) <= {part_of(module), *MAY_IMPORT[part_of(module)]}, module
    TopologicalSorter(graph).prepare()  # Raises on a cycle.
    TopologicalSorter({part: own - ALL_OF_CORE for part, own in MAY_IMPORT.items()}).prepare()


def test_every_optimizer_is_held_to_the_contract():
    exported = {**vars(classic), **vars(torch_guarded_agd)}.items()
    names = {n for n, value in exported if isinstance(value, type) and issubclass(value, Optimizer)}
    assert len(names) == len(classic.__all__) + 4
    assert names <= {entry.name for entry in REGISTRY}


def test_each_class_name_stands_for_one_thing():
    texts = (path.read_text("utf-8") for path in MODULES.values())
    names = Counter(name for text in texts for name in re.findall(r"^class (\w+)", text, re.M))
    assert [name for name, count in names.items() if count > 1] == []


def modules_with(pattern):
    return {name for name, path in MODULES.items() if re.search(pattern, path.read_text("utf-8"))}


def test_only_the_oracle_calls_the_evaluator():
    assert modules_with(r"evaluator\.(call|glance|keep_graph|refill)\b") == {
        "core.evaluation.oracle"
    }


def test_only_the_oracle_changes_the_rounding_model():
    assert modules_with(r"rounding\.(observe|forget)") == {"core.evaluation.oracle"}
    assert not modules_with(r"rounding\.\w+(, [\w.]+)* [+|]?= ")


def test_every_warning_goes_through_one_function():
    assert modules_with(r"warnings\.warn\b|from warnings") == {"core.report"}


def test_torchs_private_parts_are_used_in_one_module():
    private = r"torch(\.\w+)*\._[a-zA-Z]|from torch\S* import _|_saved_\w|\._version|\.variable\b"
    assert modules_with(private) == {"core.internals"}
