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
from p2pgrid.version import __version__

if TYPE_CHECKING:
    from p2pgrid.allocation.table import allocation_matrix
    from p2pgrid.case.case import Case
    from p2pgrid.clearing.assignment.match import match
    from p2pgrid.clearing.central import build, clear
    from p2pgrid.clearing.negotiation.links import Terms
    from p2pgrid.clearing.negotiation.negotiate import negotiate
    from p2pgrid.clearing.policies import compare
    from p2pgrid.clearing.sweeps import sweep
    from p2pgrid.io.aemo import read_aemo
    from p2pgrid.io.ausgrid import read_ausgrid
    from p2pgrid.io.bundled import bundled
    from p2pgrid.io.edit import edit_case
    from p2pgrid.io.generate import generate, thin
    from p2pgrid.io.load import load, make_case
    from p2pgrid.io.save import save_case
    from p2pgrid.results.comparison import Comparison
    from p2pgrid.results.loading import load_result
    from p2pgrid.results.matching import Matching
    from p2pgrid.results.result import Result

# Imported on first use, so that `import p2pgrid` and `p2pgrid --help` are instant.
_HOMES = {
    "Case": "case.case",
    "Comparison": "results.comparison",
    "Matching": "results.matching",
    "Result": "results.result",
    "Terms": "clearing.negotiation.links",
    "allocation_matrix": "allocation.table",
    "build": "clearing.central",
    "bundled": "io.bundled",
    "clear": "clearing.central",
    "compare": "clearing.policies",
    "edit_case": "io.edit",
    "generate": "io.generate",
    "load": "io.load",
    "load_result": "results.loading",
    "make_case": "io.load",
    "match": "clearing.assignment.match",
    "negotiate": "clearing.negotiation.negotiate",
    "read_aemo": "io.aemo",
    "read_ausgrid": "io.ausgrid",
    "save_case": "io.save",
    "sweep": "clearing.sweeps",
    "thin": "io.generate",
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
    "edit_case",
    "generate",
    "load",
    "load_result",
    "make_case",
    "match",
    "negotiate",
    "read_aemo",
    "read_ausgrid",
    "save_case",
    "sweep",
    "thin",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'p2pgrid' has no attribute '{name}'")
    return getattr(import_module(f"p2pgrid.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
