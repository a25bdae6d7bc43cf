"""Synthetic cases, and the makers of the bundled ones."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from p2pgrid.examples.flagship import flagship_day
    from p2pgrid.examples.homes import home_collective, synthetic_homes

# Each maker's module is imported on first use, so that importing this package costs nothing.
_MODULES = {"flagship_day": "flagship", "home_collective": "homes", "synthetic_homes": "homes"}

__all__ = ["flagship_day", "home_collective", "synthetic_homes"]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
