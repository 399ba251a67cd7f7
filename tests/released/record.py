"""Pin a release: `python -m tests.released.record VERSION`, in the root of the released commit.

This saves the interface beside this file, and states and pickles under `tests/checkpoints`. A file
that exists is never written again.
"""

import io
import json
import pickle
import sys
from pathlib import Path

import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_optimizer_state_dict

from tests.helpers import START, iterate, leaf, small_network, wavy
from tests.registry import REGISTRY
from tests.released import interface
from tests.released.samples import DISTRIBUTED, SAMPLES, results
from torch_guarded_agd import minimize

HERE = Path(__file__).parent


def states(make, params, loss):
    """A run's state after a few calls, and each time that a new kind of record is part of it."""
    optimizer, saved, seen = make(params, tol=1e-2), [], set()
    for budget in [25] + [3] * 60:
        minimize(optimizer, loss, max_evals=budget)
        if kinds := {record["@type"] for record in records_in(optimizer.state_dict())} - seen:
            seen |= kinds
            saved.append(_with_its_point(optimizer, params))
    return _as_file(saved)


def _with_its_point(optimizer, params):
    x = [param.detach().clone() for param in params]
    return {"x": x, "state": optimizer.state_dict(), "evaluations": optimizer.report.evaluations}


def _as_file(value):
    torch.save(value, file := io.BytesIO())
    return file.getvalue()


def records_in(value):
    """The saved records in a state, those in its text too."""
    if isinstance(value, dict):
        yield from [value] if "@type" in value else []
        yield from records_in(json.loads(value["text"])) if "text" in value else []
        value = list(value.values())
    for item in value if isinstance(value, (list, tuple)) else ():
        yield from records_in(item)


def stopped(sample):
    """The sample's problem and optimizer, once the state holds what the sample is about."""
    problem, (kind, fields) = sample.problem(), sample.holds
    optimizer, wanted = sample.make(problem.params), {"@type": kind, **fields}
    sample.run(optimizer, problem, max_evals=sample.calls)
    while not any(wanted.items() <= r.items() for r in records_in(optimizer.state_dict())):
        assert not optimizer.done, f"The run ended before its state held {wanted}."
        sample.run(optimizer, problem, max_evals=2)
    return problem, optimizer


def holder(params):
    """A module of these very tensors, which gives them the names "0", "1", ..."""
    module = torch.nn.Module()
    module._parameters.update({str(i): param for i, param in enumerate(params)})
    return module


def write_sample(folder, name):
    with SAMPLES[name].context():
        problem, optimizer = stopped(SAMPLES[name])
    write_once(folder / f"{name}.pt", _as_file(_with_its_point(optimizer, problem.params)))
    write_once(folder / f"{name}.pickle", pickle.dumps((optimizer, optimizer.report)))
    for keys in ("nested", "flattened") if name in DISTRIBUTED else ():
        options = StateDictOptions(flatten_optimizer_state_dict=keys == "flattened")
        if not (path := folder / f"{name}-{keys}").exists():
            state = get_optimizer_state_dict(holder(problem.params), optimizer, options=options)
            dcp.save(state, checkpoint_id=path.relative_to(Path.cwd()))  # The path is saved too.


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
    for name in SAMPLES:
        write_sample(folder / "samples", name)
    for name, result in results().items():
        write_once(folder / "results" / f"{name}.pickle", pickle.dumps((result, str(result))))


def _by_line(sections):
    """JSON with one line for each name."""

    def lines(section):
        return ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in section.items())

    return "{\n" + ",\n".join(f' "{k}": {{\n{lines(v)}\n }}' for k, v in sections.items()) + "\n}"


if __name__ == "__main__":
    main(sys.argv[1])
