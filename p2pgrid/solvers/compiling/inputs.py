"""A model's inputs: the numbers that may change from one clearing, or period, to the next.

In a model that is to be reused they are mutable Pyomo parameters. The compile step keeps every
coefficient that depends on one as a formula, and works the formulas out for all periods at once.
"""

from __future__ import annotations

import math
import operator
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import reduce
from types import SimpleNamespace
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core import Any as AnyIndex
from pyomo.core import Block, Param, value

from p2pgrid.arrays import Floats, Ints
from p2pgrid.errors import InputError

# By name: one row for each period, or one row for all of them.
InputValues = Mapping[str, Floats]
# By name, as attributes: a sequence of numbers or of parameters.
Inputs = SimpleNamespace

# The block that holds the inputs. Plain names are left to users' own components.
BLOCK_NAME = "p2pgrid_inputs"

# By Pyomo's name for each operation. A "mon" is a monomial: a coefficient times one thing.
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "sum": lambda *terms: sum(terms),
    "prod": operator.mul,
    "mon": operator.mul,
    "div": operator.truediv,
    "pow": operator.pow,
    "neg": operator.neg,
    "max": lambda *terms: reduce(np.maximum, terms),
    "min": lambda *terms: reduce(np.minimum, terms),
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
}


def as_numbers(values: InputValues, period: int = 0) -> Inputs:
    """One period's inputs as plain numbers."""
    numbers = {}
    for name, table in values.items():
        rows = np.atleast_2d(table)
        numbers[name] = rows[period % len(rows)].tolist()  # a single row serves every period
    return Inputs(**numbers)


def as_parameters(model: Any, values: InputValues, constant: Collection[str] = ()) -> Inputs:
    """Declare the inputs in a block of the model. Those named in `constant` stay plain numbers."""
    inputs = as_numbers({name: values[name] for name in constant})
    block = Block()
    model.add_component(BLOCK_NAME, block)
    for name in values:
        if name not in constant:
            # Entries are made on first use. They hold no value, so none can pass for a number.
            parameter = Param(AnyIndex, mutable=True, within=AnyIndex)
            block.add_component(name, parameter)
            setattr(inputs, name, parameter)
    return inputs


def is_number(entry: Any) -> bool:
    """Whether it is a plain number, as opposed to an input, a variable or a formula."""
    return type(entry) in native_numeric_types


class InputTable:
    """Gives each parameter that a model uses a column in one table of periods × parameters."""

    def __init__(self, model: Any) -> None:
        block = model.component(BLOCK_NAME)
        parameters = [] if block is None else list(block.component_objects(Param))
        self.used: dict[str, Ints] = {}  # by input, the positions in it that the model reads
        self.column: dict[int, int] = {}  # by the id of a parameter's entry
        for parameter in parameters:
            entries = dict(parameter.sparse_items())
            if entries:
                self.used[parameter.local_name] = np.fromiter(entries, np.int64)
            for entry in entries.values():
                self.column[id(entry)] = len(self.column)

    def filled(self, values: InputValues, periods: int) -> Floats:
        """The table, with these values in it."""
        parts = [
            np.broadcast_to(values[name][..., used], (periods, len(used)))
            for name, used in self.used.items()
        ]
        return np.hstack([np.zeros((periods, 0)), *parts])


class Numbers:
    """A list of coefficients, some of which are formulas of a model's inputs.

    Formulas of the same shape, such as the square of each rating, are worked out together.
    """

    def __init__(self, entries: Sequence[Any], inputs: InputTable) -> None:
        constants = list(entries)
        by_shape: dict[Any, list[list[Any]]] = defaultdict(list)
        for position, entry in enumerate(entries):
            if type(entry) not in native_numeric_types:
                constants[position] = math.nan
                leaves = [position]
                shape = _shape(entry, inputs.column, leaves)
                by_shape[shape].append(leaves)
        self._constants = np.array(constants, dtype=float)
        # By shape, an array with a column for each formula: its position, and then its leaves.
        self._formulas = {shape: np.array(leaves).T for shape, leaves in by_shape.items()}

    def over(self, table: Floats) -> Floats:
        """Periods × coefficients, given `InputTable.filled`."""
        numbers = np.tile(self._constants, (len(table), 1))
        for shape, (positions, *leaves) in self._formulas.items():
            with np.errstate(invalid="ignore"):  # the caller reports any NaN
                numbers[:, positions.astype(np.int64)] = _evaluate(shape, iter(leaves), table)
        return numbers


def _shape(formula: Any, column: dict[int, int], leaves: list[Any]) -> Any:
    """The formula's operations as nested tuples. Its inputs and numbers go into `leaves`."""
    if id(formula) in column:
        leaves.append(column[id(formula)])
        return "input"
    if is_number(formula) or not formula.is_expression_type():
        leaves.append(value(formula))
        return "number"
    if formula.is_named_expression_type():
        return _shape(formula.expr, column, leaves)
    if formula.getname() not in _OPERATIONS:
        raise InputError(f"the model takes {formula.getname()} of an input. Make that an input.")
    return formula.getname(), *(_shape(part, column, leaves) for part in formula.args)


def _evaluate(shape: Any, leaves: Iterator[Floats], table: Floats) -> Floats:
    """Periods × formulas of this shape. It takes `leaves` in the order that `_shape` gave them."""
    if shape == "input":
        return table[:, next(leaves).astype(np.int64)]
    if shape == "number":
        return next(leaves)
    operation, *parts = shape
    return _OPERATIONS[operation](*(_evaluate(part, leaves, table) for part in parts))
