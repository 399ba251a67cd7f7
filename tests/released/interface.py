"""The public interface as plain data, to be saved at a release and compared later."""

import argparse
import dataclasses
import enum
import inspect
import runpy
import sys
from pathlib import Path
from unittest import mock

import torch_guarded_agd as package
from tests.helpers import leaf
from tests.registry import REGISTRY
from torch_guarded_agd import classic, guarded, problems
from torch_guarded_agd.adapters import botorch
from torch_guarded_agd.core import record

ROOT = Path(__file__).parents[2]


def public_objects():
    """Each exported object, and each public member that a class of this package defines."""
    for adapter in (botorch.fit, botorch.gen_candidates):
        yield f"{botorch.__name__}.{adapter.__name__}", adapter
    for module in (package, classic, guarded, problems):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            yield path, value
            for owner in getattr(value, "__mro__", ()):
                if owner.__module__.startswith(package.__name__):
                    members = [member for member in vars(owner) if not member.startswith("_")]
                    yield from ((f"{path}.{member}", getattr(value, member)) for member in members)


def describe(value):
    """The arguments of a callable as [name, kind, default]. Pickles hold an enum by its value."""
    if isinstance(value, enum.Enum):
        return value.value
    if not callable(value) or isinstance(value, enum.EnumMeta):
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else _text(p.default)]
        for p in inspect.signature(value).parameters.values()
    ]


def _text(default):
    if isinstance(default, tuple):  # Torch may move or rename the class behind an exception.
        return repr(tuple(getattr(item, "__name__", item) for item in default)).replace("'_", "'")
    return repr(default)


def signatures():
    return {path: describe(value) for path, value in public_objects()}


def options():
    """Each optimizer's options, which `**options` hides from its signature."""
    return {entry.name: entry([leaf([0.0])]).defaults for entry in REGISTRY}


def records():
    """The checkpoint format: each kind of record that can be saved, and its fields."""
    kinds = {name: kind for name, kind in record.TYPES.items() if dataclasses.is_dataclass(kind)}
    kinds = {name: kind for name, kind in kinds.items() if not name.startswith("_")}  # Never saved.
    return {name: [f.name for f in dataclasses.fields(kinds[name])] for name in sorted(kinds)}


def result_fields():
    """The fields of the results whose classes are not exported."""
    x = leaf([1.0])
    verdict = guarded.agd_until_guilty([x], lambda: x @ x, L=2, sigma=1, tol=1e-3)
    curvature = package.lowest_curvature([x], lambda: x @ x)
    return {
        "agd_until_guilty": list(vars(verdict)),
        "lowest_curvature": list(curvature._fields),
        "covariance": list(vars(package.covariance([x], lambda: x @ x))),
    }


class _Parsed(Exception):
    """Stops a script as soon as it has built its parser."""


def flags(script):
    """Each flag of a script: the type and the number of its values, and its choices."""

    def stop(parser):
        raise _Parsed(parser)

    module = script.removesuffix(".py").replace("/", ".")
    with (
        mock.patch.object(argparse.ArgumentParser, "parse_args", stop),
        mock.patch.object(sys, "path", [str(ROOT / "examples"), *sys.path]),
    ):
        try:
            runpy.run_module(module, run_name="__main__")
        except _Parsed as parsed:
            actions = parsed.args[0]._actions
    return {
        flag: {
            "type": getattr(action.type, "__name__", None),
            "values": action.nargs,
            "choices": action.choices and list(action.choices),
            "required": action.required,
        }
        for action in actions
        for flag in action.option_strings
    }


def scripts():
    paths = [*ROOT.glob("examples/*.py"), *ROOT.glob("benchmarks/*.py")]
    runnable = [path for path in paths if '__name__ == "__main__"' in path.read_text("utf-8")]
    return sorted(path.relative_to(ROOT).as_posix() for path in runnable)
