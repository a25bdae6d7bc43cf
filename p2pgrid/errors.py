"""The errors that p2pgrid raises on purpose, and helpers to word them."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

MOST_FAULTS_SHOWN = 25


class P2PGridError(Exception):
    """Base of every error below."""


class InputError(P2PGridError, ValueError):
    """A case, setting or argument is wrong. `faults` lists each fault."""

    def __init__(self, *faults: str) -> None:
        super().__init__(*faults)
        self.faults = faults

    def __str__(self) -> str:
        if len(self.faults) == 1:
            return self.faults[0]
        lines = [f"  - {fault}" for fault in self.faults[:MOST_FAULTS_SHOWN]]
        if len(self.faults) > MOST_FAULTS_SHOWN:
            lines.append(f"  ... and {len(self.faults) - MOST_FAULTS_SHOWN} more")
        return "\n".join([f"{len(self.faults)} faults in the input:", *lines])


class ClearingError(P2PGridError):
    """The input is well formed, but there is no equilibrium to report."""


class InfeasibleError(ClearingError):
    """No dispatch meets all the constraints."""


class UnboundedError(ClearingError):
    """Welfare grows without limit."""


class SolverError(ClearingError):
    """The solver stopped short of an optimum."""


class ConvergenceError(ClearingError):
    """A negotiation ended without agreement. `history` holds its rounds."""

    def __init__(self, message: str, history: Any = None) -> None:
        super().__init__(message)
        self.history = history


class VerificationError(ClearingError):
    """A result fails its checks. `report` holds every check."""

    def __init__(self, message: str, report: Any = None) -> None:
        super().__init__(message)
        self.report = report


class Faults:
    """Collects input faults, so that users see all of them at once."""

    def __init__(self) -> None:
        self.messages: list[str] = []

    def add(self, fault: str) -> None:
        if fault not in self.messages[-MOST_FAULTS_SHOWN:]:
            self.messages.append(fault)

    @contextmanager
    def collect(self, prefix: str = "") -> Iterator[None]:
        """Record an InputError raised inside the block, and go on."""
        try:
            yield
        except InputError as error:
            for fault in error.faults:
                self.add(prefix + fault)

    def raise_any(self) -> None:
        if self.messages:
            raise InputError(*self.messages)


def listing(names: Iterable[object], most: int = 6) -> str:
    """Name the first few, and count the rest."""
    texts = [f"'{name}'" if isinstance(name, str) else str(name) for name in names]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def suggest(name: object, valid: Iterable[object]) -> str:
    """A sentence that offers the nearest valid name, or else lists the valid ones."""
    choices = list(valid)
    by_text = {str(choice).lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).lower(), by_text, n=1)
    if nearest:
        return f"Did you mean {listing([by_text[nearest[0]]])}?"
    return f"Choose from {listing(choices, most=12)}." if choices else "There is none to choose."


def import_failure(error: ImportError, package: str) -> str:
    """Words to follow a package's name: whether it is missing, or else why it does not load."""
    is_missing = isinstance(error, ModuleNotFoundError) and error.name == package
    return "is not installed" if is_missing else f"cannot be imported ({error})"
