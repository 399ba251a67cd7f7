"""Pin a release: `python -m tests.released.record VERSION`, run on the released commit.

This saves the interface beside this file, and states and pickles under `tests/checkpoints`. A file
that exists is never written again.
"""

import io
import json
import pickle
import sys
from pathlib import Path

import torch

from tests.helpers import START, iterate, leaf, small_network, wavy
from tests.registry import REGISTRY
from tests.released import interface
from torch_guarded_agd import minimize

HERE = Path(__file__).parent


def states(make, params, loss):
    """A run's state after a few calls, and each time that a new kind of record is part of it."""
    optimizer, saved, seen = make(params, tol=1e-2), [], set()
    for budget in [25] + [3] * 60:
        report = minimize(optimizer, loss, max_evals=budget)
        state = optimizer.state_dict()
        if kinds := set(_record_types(state)) - seen:
            seen |= kinds
            x = [param.detach().clone() for param in params]
            saved.append({"x": x, "state": state, "evaluations": report.evaluations})
    file = io.BytesIO()
    torch.save(saved, file)
    return file.getvalue()


def _record_types(value):
    if isinstance(value, dict):
        yield value.get("@type")
        value = list(value.values())
    for item in value if isinstance(value, (list, tuple)) else ():
        yield from _record_types(item)


def pickled(make):
    """An optimizer that has not started, and one in mid-run with its report."""
    fresh, x = make([leaf(START)]), leaf(START)
    optimizer = make([x], tol=1e-2, retry_on=ZeroDivisionError)
    report = iterate(optimizer, lambda: wavy(x), 4)
    return pickle.dumps({"fresh": fresh, "running": optimizer, "report": report})


def write_once(path, content):
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)


def main(version):
    described = {
        "signatures": interface.signatures(),
        "options": interface.options(),
        "results": interface.result_fields(),
        "flags": {script: interface.flags(script) for script in interface.scripts()},
    }
    write_once(HERE / f"{version}.json", f"{_by_line(described)}\n".encode())
    (state,) = REGISTRY[0]([leaf(START)]).state.values()
    folder = HERE.parent / "checkpoints" / f"format-{state['format']}"
    write_once(folder / "records.json", f"{_by_line({'records': interface.records()})}\n".encode())
    for make in REGISTRY:
        x, network = leaf(START), small_network()
        write_once(folder / f"{make.name}.pt", states(make, [x], lambda x=x: wavy(x)))
        write_once(folder / "pickled" / f"{make.name}.pickle", pickled(make))
        if make.name.startswith(("Guarded", "paper")):
            content = states(make, network.params, network.loss)
            write_once(folder / "network" / f"{make.name}.pt", content)


def _by_line(sections):
    """JSON with one line for each name."""

    def lines(section):
        return ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in section.items())

    return "{\n" + ",\n".join(f' "{k}": {{\n{lines(v)}\n }}' for k, v in sections.items()) + "\n}"


if __name__ == "__main__":
    main(sys.argv[1])
