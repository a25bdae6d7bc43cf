"""Shorthands for declaring Pyomo components from plain dictionaries."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from pyomo.core import Constraint, SetOf, Var
from pyomo.core.expr.numeric_expr import LinearExpression, NPV_MaxExpression

from p2pgrid.solvers.compiling.inputs import is_number

FREE = (None, None)  # the bounds of a variable that has none
# As the `doc` of a constraint, this tells the compile step not to insist on convexity.
NONCONVEX = "An equation that is not convex."
_LONGEST_VIEW = 50


def _index(keys: Iterable[Any]) -> Any:
    """The index of a component. Pyomo turns a list into a Set.

    A view (`SetOf`) is made in half the time, but is slower to search, so it suits short lists.
    """
    listed = list(keys)
    return SetOf(listed) if len(listed) <= _LONGEST_VIEW else listed


def variables(bounds: Mapping[Any, tuple[Any, Any]]) -> Any:
    """One variable per key, in the dictionary's order."""
    return Var(_index(bounds), bounds=dict(bounds))


def free_variables(keys: Iterable[Any]) -> Any:
    return Var(_index(keys))


def constraints(rows: Mapping[Any, Any]) -> Any:
    """One constraint per key, in the dictionary's order."""
    return Constraint(_index(rows), rule=dict(rows))


def nonconvex_equations(rows: Mapping[Any, Any]) -> Any:
    """Like `constraints`. Only a solver of local optima takes a model that has any."""
    return Constraint(_index(rows), rule=dict(rows), doc=NONCONVEX)


def larger(one: Any, other: Any) -> Any:
    """The larger of two numbers, either of which may be an input."""
    if is_number(one) and is_number(other):
        return max(one, other)
    return NPV_MaxExpression((one, other))


def weighted_sum(weights: Iterable[Any], terms: Iterable[Any]) -> Any:
    """Σ weight·variable, built at once, which is faster than adding term by term."""
    return LinearExpression(constant=0, linear_coefs=list(weights), linear_vars=list(terms))


def total(terms: Iterable[Any]) -> Any:
    """A sum of variables that is still an expression when there are none."""
    return LinearExpression(list(terms))
