"""The releases, and what is pinned of each. Its fixtures are in the folder of its version."""

import functools
import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from release import interface, runs


@dataclass(frozen=True, eq=False)
class Release:
    version: str
    commit: str
    source_digest: str  # of that commit's package, so that no other code writes its fixtures
    scripts: tuple[str, ...]  # patterns of the scripts and pages whose imports must keep working
    objects: Callable
    models: dict
    runs: dict
    matchings: dict
    comparisons: dict
    charge_comparisons: dict
    commands: dict

    @property
    def folder(self):
        return Path(__file__).resolve().with_name(self.version)

    @functools.cached_property
    def pinned(self):
        return json.loads((self.folder / "interface.json").read_text(encoding="utf-8"))

    def __str__(self):
        return self.version


FIRST = Release(
    version="0.1.0",
    commit="e83db72",
    source_digest="efb779c7fddf1dd4",
    scripts=("studies/*.py", "networks/make.py"),
    objects=interface.public_objects,
    models=interface.MODELS,
    runs=runs.FIRST_RUNS,
    matchings=runs.MATCHINGS,
    comparisons=runs.FIRST_COMPARISONS,
    charge_comparisons={},
    commands=runs.FIRST_COMMANDS,
)
SECOND = Release(
    version="0.2.0",
    commit="ae91706",
    source_digest="66cbcb4af07004b2",
    scripts=(*FIRST.scripts, "docs/extending.md"),
    objects=interface.second_public_objects,
    models=interface.SECOND_MODELS,
    runs=runs.SECOND_RUNS,
    matchings=runs.MATCHINGS,
    comparisons=runs.SECOND_COMPARISONS,
    charge_comparisons=runs.CHARGE_COMPARISONS,
    commands=runs.SECOND_COMMANDS,
)
RELEASES = (FIRST, SECOND)
