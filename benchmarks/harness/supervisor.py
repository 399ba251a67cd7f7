"""Running tasks on a device that is at hand only for minutes.

They run in one other process, so the device starts once. If a task hangs, crashes or spoils the
device, that process is killed, and a new one goes on with the next task.
"""

from __future__ import annotations

import multiprocessing
import time
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch

_START_UP = 120.0
"""The most seconds for importing torch and opening the device."""


class Unavailable(Exception):
    """This device or machine lacks what the task needs."""


class Task(NamedTuple):
    """`run(device)` returns the rest of its row, or raises. It must be picklable."""

    name: str
    run: Callable[[torch.device], str | None]
    seconds: float


def supervise(tasks: Sequence[Task], device: str, deadline: float) -> bool:
    """Print a row as each task ends. Returns whether all have passed or were unavailable."""
    end, worker, verdicts = time.monotonic() + deadline, None, list[str]()
    for task in tasks:
        if worker is None and time.monotonic() < end:
            worker = _Worker(device)
            verdict, title = worker.answer(min(_START_UP, end - time.monotonic()))
            if not verdicts or verdict != "ok":
                print(title, end="\n\n", flush=True)
            if verdict != "ok":
                worker.stop()
                return False
            if not verdicts:
                print("| Row | Verdict | Seconds | Result |\n| --- | --- | --- | --- |", flush=True)
        began, (verdict, text) = time.monotonic(), ("NOT RUN", "The deadline has passed.")
        if worker and began < end:
            verdict, text = worker.ask(task, min(task.seconds, end - began))
            if verdict not in ("ok", "skipped") and not worker.is_sound():
                worker.stop()
                worker = None
        verdicts.append(verdict)
        print(f"| {task.name} | {verdict} | {time.monotonic() - began:.1f} | {text} |", flush=True)
    if worker:
        worker.stop()
    print("\n" + ", ".join(f"{verdicts.count(v)} {v}" for v in dict.fromkeys(verdicts)), flush=True)
    return set(verdicts) <= {"ok", "skipped"}


class _Worker:
    def __init__(self, device: str) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, device), daemon=True)
        self._process.start()
        self._is_lost = False
        theirs.close()

    def ask(self, task: Task, seconds: float) -> tuple[str, str]:
        self._pipe.send(task.run)
        return self.answer(seconds)

    def answer(self, seconds: float) -> tuple[str, str]:
        self._is_lost = True
        try:
            if not self._pipe.poll(max(seconds, 0)):
                return "TIMED OUT", f"No answer in {seconds:.0f} s."
            verdict, text = self._pipe.recv()
        except (EOFError, OSError):
            return "CRASHED", "The process has died."
        self._is_lost = False
        return verdict, text

    def is_sound(self) -> bool:
        """After some of CUDA's errors, every later call fails too."""
        return not self._is_lost and self.ask(Task("", _describe, 0), 10)[0] == "ok"

    def stop(self) -> None:
        self._process.kill()
        self._process.join()


def _serve(pipe: Any, name: str) -> None:
    device: Any = None

    def opened(_: object) -> str:
        nonlocal device
        device = _open(name)
        return _describe(device)

    pipe.send(_verdict(opened, device))
    while True:
        torch.manual_seed(0)
        pipe.send(_verdict(pipe.recv(), device))


def _verdict(run: Callable[[Any], str | None], device: torch.device) -> tuple[str, str]:
    try:
        return "ok", run(device) or ""
    except Unavailable as reason:
        return "skipped", str(reason)
    except Exception as error:
        traceback.print_exc()
        frame = traceback.extract_tb(error.__traceback__)[-1]
        text = " ".join(f"{type(error).__name__}: {error}".split())[:300].replace("|", "/")
        return "FAILED", f"{text} ({Path(frame.filename).name}, line {frame.lineno})"


def _open(name: str) -> torch.device:
    """The device "sim" is the simulated one, with TF32. The host's own work is small."""
    torch.set_num_threads(1)
    if name == "sim":
        simulator: Any = __import__("tests.devices.simulator", fromlist=["install"])
        simulator.rules["tf32"] = True
        return simulator.install()
    device = torch.empty(0, device=name).device
    if device.type == "cuda":
        torch.cuda.set_device(device)
    return device


def _describe(device: torch.device) -> str:
    torch.ones(1).to(device).sum().item()
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    return f"Device: {name}. torch {torch.__version__}."
