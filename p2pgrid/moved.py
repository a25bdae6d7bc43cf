"""Inner modules that released study scripts import, and that have since moved."""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "p2pgrid.clearing.batch": "p2pgrid.jobs.workers",
    "p2pgrid.io.flagship": "p2pgrid.examples.flagship",
    "p2pgrid.io.homes": "p2pgrid.examples.homes",
    "p2pgrid.results.trends": "p2pgrid.experiments.trends",
}


class _OldNames(MetaPathFinder, Loader):
    """Answers an import of an old name with the module itself, from its new place."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])


def keep_old_names() -> None:
    sys.meta_path.append(_OldNames())
