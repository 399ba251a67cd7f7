"""Plug-ins for other libraries. Each imports its library only when it is called."""

from . import botorch

__all__ = ["botorch"]
