"""Importing the commands as quickly as can be."""

from __future__ import annotations

import gc
import sys
from importlib import import_module
from types import ModuleType

COMMANDS = "p2pgrid.cli.commands"
# Pyomo imports these as soon as scipy is there, which takes as long as clearing the flagship case.
UNUSED = ("scipy.stats", "scipy.spatial", "scipy.integrate")


def import_commands() -> ModuleType:
    """What is imported lives to the end, so the garbage collector need never look through it."""
    if COMMANDS not in sys.modules:
        gc.disable()
        try:
            _import_pyomo()
            import_module(COMMANDS)
        finally:
            gc.freeze()
            gc.enable()
    return sys.modules[COMMANDS]


def _import_pyomo() -> None:
    """Empty modules stand in meanwhile. Whoever asks for the real ones later gets them."""
    import_module("scipy")
    missing = [name for name in UNUSED if name not in sys.modules]
    sys.modules.update({name: ModuleType(name) for name in missing})
    try:
        import_module("pyomo.core")
    finally:
        for name in missing:
            del sys.modules[name]
