"""A pytest plugin that writes each test's name and input to a file, for `.ci/check-collection`."""

import re
import sys
from pathlib import Path

import torch


def pytest_addoption(parser):
    parser.addoption("--list-to", type=Path, required=True)


def pytest_collection_finish(session):
    torch.set_printoptions(precision=17, threshold=sys.maxsize)
    lines = []
    for item in session.items:
        inputs = repr(item.callspec.params) if hasattr(item, "callspec") else ""
        lines.append(f"{item.nodeid} {re.sub(r' at 0x[0-9a-f]+', '', inputs)}\n")
    session.config.getoption("--list-to").write_text("".join(lines), encoding="utf-8")
