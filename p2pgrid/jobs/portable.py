"""A user's function, packed with its code, for a worker or a fingerprint."""

from __future__ import annotations

import pickle
import sys
import sysconfig
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from p2pgrid.errors import InputError


class Portable:
    """A function that is pickled with its code.

    Pickle keeps only the name of a function from a module beside the user's script.
    A worker could not import that name, and an edit to the function would go unnoticed.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        module = _users_module(getattr(self.function, "func", self.function))
        if module and module.__name__ in cloudpickle.list_registry_pickle_by_value():
            module = None  # The user registered it, so it must stay registered afterwards.
        if module:
            cloudpickle.register_pickle_by_value(module)
        try:
            return pickle.loads, (cloudpickle.dumps(self.function),)
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(
                f"with workers or a checkpoint, your function must be picklable ({error}). Open "
                "files and connections inside it."
            ) from None
        finally:
            if module:
                cloudpickle.unregister_pickle_by_value(module)


def _users_module(function: Any) -> ModuleType | None:
    """The module that defines the function, unless it is installed or part of this package."""
    module = sys.modules.get(getattr(function, "__module__", None) or "")
    if module is None or not getattr(module, "__file__", None):
        return None
    path = Path(str(module.__file__))
    libraries = ("stdlib", "purelib", "platlib")
    is_installed = any(path.is_relative_to(sysconfig.get_path(library)) for library in libraries)
    return None if is_installed or module.__name__.startswith("p2pgrid.") else module
