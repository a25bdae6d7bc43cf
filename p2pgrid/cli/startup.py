"""Importing the commands with the garbage collector paused, which shortens the start."""

from __future__ import annotations

import gc
import sys
from importlib import import_module
from types import ModuleType

COMMANDS = "p2pgrid.cli.commands"


def import_commands() -> ModuleType:
    """What is imported lives to the end, so the garbage collector need never look through it."""
    if COMMANDS not in sys.modules:
        gc.disable()
        try:
            import_module(COMMANDS)
        finally:
            gc.freeze()
            gc.enable()
    return sys.modules[COMMANDS]
