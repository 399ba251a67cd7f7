"""Refusing an option that asks for more memory than there is, before any of it is allocated."""

from __future__ import annotations

import math
import os
import sys
from contextlib import suppress
from pathlib import Path

import torch

_SHARE = 0.8
"""One option may take this share of a device's memory. The model and the closure need the rest."""


def card_memory(device: torch.device) -> int | None:
    """The total memory of a GPU, in bytes. None for a device with no memory of its own."""
    if device.type not in ("cuda", "xpu"):
        return None
    return int(torch.get_device_module(device).get_device_properties(device).total_memory)


def room(device: torch.device) -> float:
    """The most bytes that one option may ask for."""
    if memory := card_memory(device):
        return _SHARE * memory
    limits = [math.inf]
    if sys.platform != "win32":
        import resource

        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        limits += [resource.getrlimit(k)[0] for k in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
        with suppress(OSError, ValueError):  # A container's limit.
            limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return _SHARE * min(limit for limit in limits if limit > 0)


def too_large(option: str, needed: int, device: torch.device, remedy: str) -> ValueError:
    """The error for `option`, given with its value."""
    return ValueError(
        f"{option} needs {needed:,} bytes, which is more than {device} has to spare. The limit is "
        f"{_SHARE:.0%} of its memory. {remedy}"
    )
