import os
import time

import pytest

from benchmarks.harness.supervisor import Task, Unavailable, supervise


def passes(device):
    return f"on {device}"


def fails(device):
    raise ValueError("wrong")


def lacks(device):
    raise Unavailable("not here")


def dies(device):
    os._exit(1)


def hangs(device):
    time.sleep(1000)


@pytest.mark.slow
def test_it_goes_on_after_any_failure(capsys):
    runs = (fails, lacks, dies, hangs, passes)
    tasks = [Task(run.__name__, run, 1 if run is hangs else 200) for run in runs]
    assert not supervise(tasks, "cpu", 1000)
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines()[4:9]]
    assert [row[1] for row in rows] == ["FAILED", "skipped", "CRASHED", "TIMED OUT", "ok"]
    assert rows[-1][3] == "on cpu |"


def test_rows_after_the_deadline_are_no_success(capsys):
    assert not supervise([Task("late", passes, 9)], "cpu", 0)
    assert "| late | NOT RUN |" in capsys.readouterr().out
