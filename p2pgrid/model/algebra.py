"""Shorthands for declaring Pyomo components from plain dictionaries."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

from pyomo.core import Constraint, Var
from pyomo.core.expr.numeric_expr import LinearExpression

FREE = (None, None)


def variables(bounds: Mapping[Any, tuple[float | None, float | None]]) -> Any:
    """One variable per key, in the dictionary's order."""
    return Var(list(bounds), bounds=lambda _, *key: bounds[key if len(key) > 1 else key[0]])


def free_variables(keys: Iterable[Any]) -> Any:
    return Var(list(keys))


def constraints(rows: Mapping[Any, Any]) -> Any:
    """One constraint per key, in the dictionary's order."""
    return Constraint(list(rows), rule=lambda _, *key: rows[key if len(key) > 1 else key[0]])


def between(low: float, high: float) -> tuple[float | None, float | None]:
    return (None if math.isinf(low) else low, None if math.isinf(high) else high)


def weighted_sum(weights: Iterable[float], terms: Iterable[Any]) -> Any:
    return LinearExpression(constant=0, linear_coefs=list(weights), linear_vars=list(terms))


def total(terms: Iterable[Any]) -> Any:
    """A sum of variables that is still an expression when there are none."""
    return LinearExpression(list(terms))
