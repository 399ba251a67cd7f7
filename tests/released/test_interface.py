"""A program written for a release still runs. New names, options and flags are allowed."""

import json
import re
from pathlib import Path

import pytest

from tests.released import interface

RELEASES = sorted(Path(__file__).parent.glob("*.json"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def release(request):
    """The default of `max_memory` is now None, which on a CPU still means 2**30."""
    text = request.param.read_text("utf-8")
    return json.loads(re.sub(r'("max_memory"[^\]}]{0,20}?)1073741824', r"\1None", text))


def accepts_the_same_calls(now, then):
    """The old arguments keep their names, places and defaults, and new ones are optional."""

    def positional(arguments):
        return [argument for argument in arguments if argument[1] == "POSITIONAL_OR_KEYWORD"]

    added = [argument for argument in now if argument not in then]
    return (
        all(argument in now for argument in then)
        and positional(now)[: len(positional(then))] == positional(then)
        and all(default is not None or kind.startswith("VAR") for _, kind, default in added)
    )


@pytest.mark.parametrize(
    ("new", "compatible"),
    [
        (lambda a, b=1, c=2, *, d=3, e=4: None, True),
        (lambda a, c=2, b=1, *, d=3: None, False),
        (lambda a, b=2, *, d=3: None, False),
        (lambda a, b=1, *, d=3, e: None, False),
        (lambda a, b=1: None, False),
    ],
    ids=["extended", "moved", "new-default", "new-required", "removed"],
)
def test_the_comparison_notices_a_break(new, compatible):
    old = interface.describe(lambda a, b=1, *, d=3: None)
    assert accepts_the_same_calls(interface.describe(new), old) is compatible


def test_signatures(release):
    now = interface.signatures()
    for name, then in release["signatures"].items():
        if name.endswith(".step"):  # A step without a closure has always raised TypeError.
            assert [argument[:2] for argument in now[name]] == [argument[:2] for argument in then]
        elif isinstance(then, list):
            assert accepts_the_same_calls(now[name], then), name
        else:
            assert now[name] == then, name


def test_options_and_their_defaults(release):
    now = interface.options()
    for name, then in release["options"].items():
        assert then.items() <= now[name].items(), name


def test_the_fields_of_results(release):
    now = interface.result_fields()
    for name, then in release["results"].items():
        assert now[name][: len(then)] == then, name


def test_the_flags_of_scripts(release):
    for script, released in release["flags"].items():
        flags = interface.flags(script)
        assert not any(flags[name]["required"] for name in flags.keys() - released.keys()), script
        for name, then in released.items():
            now = flags[name]
            assert now | {"choices": None} == then | {"choices": None}, (script, name)
            assert not now["choices"] or set(then["choices"]) <= set(now["choices"]), (script, name)
