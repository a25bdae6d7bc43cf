"""Importing Pyomo without what no command needs."""

from __future__ import annotations

import sys
from importlib import import_module
from types import ModuleType

# Pyomo imports these as soon as scipy is there, which takes as long as clearing the flagship case.
UNUSED = ("scipy.stats", "scipy.spatial", "scipy.integrate")


def import_pyomo() -> None:
    """Empty modules stand in meanwhile. Whoever asks for the real ones later gets them."""
    import_module("scipy")
    missing = [name for name in UNUSED if name not in sys.modules]
    sys.modules.update({name: ModuleType(name) for name in missing})
    try:
        import_module("pyomo.core")
    finally:
        for name in missing:
            del sys.modules[name]
