"""Peer-to-peer electricity markets that respect the grid.

>>> import p2pgrid as pg
>>> result = pg.clear(pg.load("five-bus"), policy="individual")
>>> result.agents, result.trades, result.buses, result.lines, result.operators  # doctest: +SKIP
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from p2pgrid.errors import (
    ClearingError,
    ConvergenceError,
    InfeasibleError,
    InputError,
    P2PGridError,
    SolverError,
    UnboundedError,
    VerificationError,
)
from p2pgrid.moved import keep_old_names
from p2pgrid.version import __version__

if TYPE_CHECKING:
    from p2pgrid.case.case import Case
    from p2pgrid.clearing.assignment.match import match
    from p2pgrid.clearing.assignment.matching import Matching
    from p2pgrid.clearing.clear import build, clear
    from p2pgrid.clearing.load_result import load_result
    from p2pgrid.clearing.negotiation.links import Terms
    from p2pgrid.clearing.negotiation.negotiate import negotiate
    from p2pgrid.examples.generate import generate, thin
    from p2pgrid.experiments.compare import compare
    from p2pgrid.experiments.compare_charges import compare_charges
    from p2pgrid.experiments.comparison import Comparison
    from p2pgrid.experiments.sweep import sweep
    from p2pgrid.io.bundled import bundled
    from p2pgrid.io.datasets.aemo import read_aemo
    from p2pgrid.io.datasets.ausgrid import read_ausgrid
    from p2pgrid.io.edit import edit_case
    from p2pgrid.io.load import load, make_case
    from p2pgrid.io.meters.read import read_meters
    from p2pgrid.io.save import save_case
    from p2pgrid.market.allocation.table import allocation_matrix
    from p2pgrid.results.result import Result

# Imported on first use, so that `import p2pgrid` and `p2pgrid --help` are instant.
_HOMES = {
    "Case": "case.case",
    "Comparison": "experiments.comparison",
    "Matching": "clearing.assignment.matching",
    "Result": "results.result",
    "Terms": "clearing.negotiation.links",
    "allocation_matrix": "market.allocation.table",
    "build": "clearing.clear",
    "bundled": "io.bundled",
    "clear": "clearing.clear",
    "compare": "experiments.compare",
    "compare_charges": "experiments.compare_charges",
    "edit_case": "io.edit",
    "generate": "examples.generate",
    "load": "io.load",
    "load_result": "clearing.load_result",
    "make_case": "io.load",
    "match": "clearing.assignment.match",
    "negotiate": "clearing.negotiation.negotiate",
    "read_aemo": "io.datasets.aemo",
    "read_ausgrid": "io.datasets.ausgrid",
    "read_meters": "io.meters.read",
    "save_case": "io.save",
    "sweep": "experiments.sweep",
    "thin": "examples.generate",
}

__all__ = [
    "Case",
    "ClearingError",
    "Comparison",
    "ConvergenceError",
    "InfeasibleError",
    "InputError",
    "Matching",
    "P2PGridError",
    "Result",
    "SolverError",
    "Terms",
    "UnboundedError",
    "VerificationError",
    "__version__",
    "allocation_matrix",
    "build",
    "bundled",
    "clear",
    "compare",
    "compare_charges",
    "edit_case",
    "generate",
    "load",
    "load_result",
    "make_case",
    "match",
    "negotiate",
    "read_aemo",
    "read_ausgrid",
    "read_meters",
    "save_case",
    "sweep",
    "thin",
]

keep_old_names()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'p2pgrid' has no attribute '{name}'")
    return getattr(import_module(f"p2pgrid.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
