"""The variables that a MATPOWER `.m` file sets, worked out without running it.

Only assignments of numbers, tables and plain arithmetic are understood. Anything else could change
the tables in a way that we would miss, so it is refused.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from p2pgrid.arrays import Floats
from p2pgrid.errors import InputError

LONGEST_FORMULA = 500

# What MATPOWER's idx_* functions return, in their order, which is not always the columns' order.
_INDEXES = {
    "idx_bus": (
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
        [1, 2, 3, 4, *range(1, 18)],
    ),
    "idx_brch": (
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT "
        "MU_SF MU_ST ANGMIN ANGMAX",
        [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    ),
    "idx_gen": (
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
        [*range(1, 11), *range(22, 26), *range(11, 22)],
    ),
    "idx_cost": ("PW_LINEAR POLYNOMIAL MODEL STARTUP SHUTDOWN NCOST COST", [1, 2, *range(1, 6)]),
}
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "sqrt": np.sqrt, "abs": np.abs, "sin": np.sin, "cos": np.cos, "tan": np.tan,
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
}  # fmt: skip
# MATLAB's `.*` and `./` stand as Python's `@` and `//`, which have the same precedence.
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide,
    ast.MatMult: np.multiply, ast.FloorDiv: np.divide, ast.Pow: np.power,
}  # fmt: skip
# Stands for MATLAB's `:`, which picks every row or column.
_EVERY = "_every"
_TEXT = r"""'(?<![\w\])}.]')(?:[^'\n]|'')*'|"[^"\n]*\""""
_NOISE = re.compile(rf"{_TEXT}|%.*|#.*|\.\.\..*\n?")
_MARKS = re.compile(rf"{_TEXT}|[\[\]{{}}();,\n]")
# Between square brackets, a space parts two cells unless it pads an operator: `[1 -2]` has two
# cells, and `[1 - 2]` has one.
_CELL_GAP = r"(?<=[\w.)])[ \t]+(?=[\w(]|\.\d|[+-]\S)"
_JOINED = "\v"  # stands for a continued line's end, so that lines can still be counted


def read_variables(text: str, name: str) -> dict[str, Any]:
    """The case's fields, by their names within its struct: tables, and lists of rows of text."""
    values: dict[str, Any] = {}
    struct = "mpc"
    ended = False
    for count, (line, statement) in enumerate(_statements(text, name)):
        try:
            if ended and statement != "end":
                raise ValueError("it follows the end of the case")
            if count == 0 and re.match(r"function\b", statement):
                output = re.match(r"function\s+\[?\s*(\w+)\s*\]?\s*=", statement)
                struct = output[1] if output else struct
            elif statement in ("end", "endfunction", "return"):
                ended = True
            else:
                with np.errstate(divide="raise", over="raise", invalid="raise"):
                    _assign(statement, values)
        except (ValueError, SyntaxError, ArithmeticError, RecursionError) as error:
            cause = error if type(error) is ValueError else "it is not plain arithmetic"
            raise InputError(
                f"{name}, line {line}: cannot read `{' '.join(statement[:60].split())}`: {cause}. "
                "Code in a case file is never run. Correct the line, or load the case in MATPOWER "
                "and write it out with savecase."
            ) from None
    prefix = f"{struct}."
    fields = {key.removeprefix(prefix): v for key, v in values.items() if key.startswith(prefix)}
    return fields or values  # the first format has no struct


def _statements(text: str, name: str) -> Iterator[tuple[int, str]]:
    text = _NOISE.sub(_without_noise, _without_blocks(text)) + "\n"
    depth = 0
    start = 0
    line = 1
    for mark in _MARKS.finditer(text):
        sign = mark[0]
        depth += (sign in "[{(") - (sign in "]})")
        if depth <= 0 and sign in ";,\n":
            statement = text[start : mark.end()]
            if body := statement[:-1].replace(_JOINED, " ").strip():
                yield line, body
            line += statement.count("\n") + statement.count(_JOINED)
            depth = 0
            start = mark.end()
    if depth:
        raise InputError(
            f"{name}, line {line}: a bracket opens and never closes, so the file seems cut short. "
            "Copy it again."
        )


def _without_blocks(text: str) -> str:
    """Blank the comments between `%{` and `%}`, which may nest."""
    lines = text.split("\n")
    depth = 0
    for row, line in enumerate(lines):
        depth += line.strip() in ("%{", "#{")
        if depth:
            depth -= line.strip() in ("%}", "#}")
            lines[row] = ""
    return "\n".join(lines)


def _without_noise(match: re.Match[str]) -> str:
    """Keep text in quotes, join a continued line, and drop a comment."""
    if match[0].startswith("..."):
        return _JOINED
    return match[0] if match[0][0] in "'\"" else ""


def _assign(statement: str, values: dict[str, Any]) -> None:
    target, equals, source = (part.strip() for part in statement.partition("="))
    if statement == "define_constants":
        for names, columns in _INDEXES.values():
            values.update(zip(names.split(), map(_scalar, columns), strict=False))
    elif source in _INDEXES and re.fullmatch(r"\[[\w\s,~]+\]", target):
        outputs = re.findall(r"[\w~]+", target)
        values.update(zip(outputs, map(_scalar, _INDEXES[source][1]), strict=False))
    elif equals and re.fullmatch(r"[A-Za-z][\w.]*", target):
        values[target] = _value(source, values)
    elif equals and re.fullmatch(r"[A-Za-z][\w.]*\s*\(.*\)", target):
        table, part = _part(_parse(target), values)
        value = _value(source, values)
        if not isinstance(value, np.ndarray) or value.shape not in ((1, 1), table[part].shape):
            raise ValueError("the two sides differ in size")
        table[part] = value
    else:
        raise ValueError("it is not an assignment")


def _value(source: str, values: dict[str, Any]) -> Any:
    if re.fullmatch(_TEXT, source):
        return [[source[1:-1]]]
    if source[:1] == "{" and source[-1] == "}":
        rows: list[list[str]] = [[]]
        for cell in re.findall(rf"{_TEXT}|[;\n]", source):
            if cell in ";\n":
                rows.append([])
            else:
                rows[-1].append(cell[1:-1].replace("''", "'"))
        return [row for row in rows if row]
    if source[:1] == "[" and source.find("]") == len(source) - 1:
        return _table(source[1:-1], values)
    return _evaluate(_parse(source), values).copy()


def _table(body: str, values: dict[str, Any]) -> Floats:
    lines = body.replace(",", " ").replace(";", "\n").split("\n")
    rows = [cells for line in lines if (cells := line.split())]
    for count, row in enumerate(rows, start=1):
        if len(row) != len(rows[0]):
            raise ValueError(f"its row {count} has {len(row)} cells, and its first {len(rows[0])}")
    try:
        return np.array(rows, dtype=float, ndmin=2)
    except ValueError:
        return np.array([[_cell(c, n, values) for c in row] for n, row in enumerate(rows, start=1)])


def _cells(row: str) -> list[str]:
    """The cells of a row in a formula. Commas and spaces within parentheses part nothing."""
    cells = []
    depth = 0
    start = 0
    for mark in re.finditer(rf"[(),]|{_CELL_GAP}", row):
        depth += (mark[0] == "(") - (mark[0] == ")")
        if depth == 0 and mark[0] != ")":
            cells.append(row[start : mark.start()])
            start = mark.end()
    return [cell.strip() for cell in [*cells, row[start:]] if cell.strip()]


def _cell(text: str, row: int, values: dict[str, Any]) -> float:
    try:
        return float(text)
    except ValueError:
        try:
            return float(_evaluate(_parse(text), values).item())
        except (ValueError, SyntaxError, ArithmeticError):
            raise ValueError(f"'{text[:30]}' in its row {row} is not a number") from None


def _parse(formula: str) -> ast.expr:
    """MATLAB's arithmetic is near enough to Python's to share its parser. Nothing is compiled."""
    if len(formula) > LONGEST_FORMULA or re.search(r"[^\w .,:+\-*/^()\[\]\t]|\*\*|//", formula):
        raise SyntaxError
    if re.search(r"\[[^\]]*\[", formula):
        raise ValueError("it has a table within a table")
    formula = re.sub(r"\[(.*?)\]", lambda row: f"[{','.join(_cells(row[1]))}]", formula)
    for theirs, ours in ((".*", "@"), ("./", "//"), ("^", "**"), (":", f" {_EVERY} ")):
        formula = formula.replace(theirs, ours)
    return ast.parse(formula, mode="eval").body


def _scalar(number: float) -> Floats:
    return np.full((1, 1), float(number))


def _evaluate(node: ast.expr, values: dict[str, Any]) -> Floats:
    match node:
        case ast.Constant(value=int() | float() as number):
            return _scalar(number)
        case ast.Name() | ast.Attribute():
            name = ast.unparse(node)
            if name in _CONSTANTS and name not in values:
                return _scalar(_CONSTANTS[name])
            if not isinstance(variable := values.get(name), np.ndarray):
                raise ValueError(f"{name} is not a number or table that the file has set")
            return variable
        case ast.List(elts=cells):
            return np.array([[_evaluate(cell, values).item() for cell in cells]])
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return _evaluate(operand, values) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _OPERATORS:
            a = _evaluate(left, values)
            b = _evaluate(right, values)
            by_cell = {
                ast.Mult: 1 in (a.size, b.size),
                ast.Div: b.size == 1,
                # MATLAB reads a^b^c from the left, and Python from the right.
                ast.Pow: a.size == b.size == 1 and "**" not in ast.unparse(right),
            }.get(type(operator), a.shape == b.shape or 1 in (a.size, b.size))
            if by_cell:
                return np.asarray(_OPERATORS[type(operator)](a, b))
        case ast.Call(func=ast.Name(id=name), args=[x]) if name in _FUNCTIONS.keys() - values:
            return np.asarray(_FUNCTIONS[name](_evaluate(x, values)))
        case ast.Call():
            table, part = _part(node, values)
            return np.asarray(table[part])
    raise SyntaxError


def _part(node: ast.expr, values: dict[str, Any]) -> tuple[Floats, Any]:
    """The table and the index that `table(rows, columns)` means."""
    if not isinstance(node, ast.Call) or len(node.args) != 2:
        raise SyntaxError
    table = _evaluate(node.func, values)
    index = []
    for size, argument in zip(table.shape, node.args, strict=True):
        every = np.arange(1, size + 1)
        chosen = every if ast.unparse(argument) == _EVERY else _evaluate(argument, values).ravel()
        if len(chosen) > size or not np.isin(chosen, every).all():
            raise ValueError("it reaches outside the table")
        index.append(chosen.astype(int) - 1)
    return table, np.ix_(*index)
