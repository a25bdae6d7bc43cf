"""What it means for today's code to offer all that the release did. Additions are allowed."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from release.releases import RELEASES

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")
# The apostrophe that format 2 puts before text that a spreadsheet would take for a formula.
ESCAPE = r"^'(?='*[=+@-])"


def for_each(names_of):
    """Runs a test for each `release`, and each `name` among `names_of(release)`."""
    pairs = [(release, name) for release in RELEASES for name in names_of(release)]
    return pytest.mark.parametrize(("release", "name"), pairs, ids=str)


def broken_calls(released, current):
    """Why a call that suited the `released` parameters might not suit the `current` ones."""
    faults, by_name = [], {parameter["name"]: parameter for parameter in current}
    for position, old in enumerate(released):
        name, new = old["name"], by_name.pop(old["name"], None)
        if new is None:
            faults.append(f"{name} is gone")
            continue
        if new["kind"] not in (old["kind"], "POSITIONAL_OR_KEYWORD"):
            faults.append(f"{name} is now {new['kind']}")
        elif old["kind"] in POSITIONAL and current.index(new) != position:
            faults.append(f"{name} has moved")
        if "default" in old and new.get("default") != old["default"]:
            faults.append(f"{name} no longer defaults to {old['default']}")
    for name, new in by_name.items():
        if "default" not in new and new["kind"] not in VARIADIC:
            faults.append(f"{name} is new and required")
    return faults


def missing(released, current):
    return [name for name in released if name not in current]


def assert_keeps(released, current, where):
    """For one description from `interface.member` or `interface.files`."""
    assert missing(released, current) == [], where
    if "parameters" in released:
        assert broken_calls(released["parameters"], current["parameters"]) == [], where
    if "columns" in released:
        kept = [column for column in current["columns"] if column in released["columns"]]
        assert kept == released["columns"], where
    if "keys" in released:
        assert missing(released["keys"], current["keys"]) == [], where


def assert_contains(released, current, where):
    """Every key of a nested mapping is still there, with the same value."""
    if isinstance(released, dict):
        assert missing(released, current) == [], where
        for key, value in released.items():
            assert_contains(value, current[key], f"{where}.{key}")
    else:
        assert current == released, where


def read_summary(folder):
    return json.loads((folder / "summary.json").read_text(encoding="utf-8"))


def read_table(source):
    return pd.read_csv(source, float_precision="round_trip", dtype={"agent": str, "partner": str})


def as_from_csv(table):
    return read_table(io.StringIO(table.to_csv(index=False)))


def read_tables(folder):
    """The tables that a user sees, read without p2pgrid, and all with the types of a CSV file."""
    tables = {}
    for path in sorted(folder.glob("*.csv")):
        tables[path.stem] = read_table(path).replace(ESCAPE, "", regex=True)
    for path in sorted(folder.glob("*.parquet")):
        if not path.name.startswith("hidden_"):
            tables[path.stem] = as_from_csv(pd.read_parquet(path))
    return tables


def released_columns(released, table, where):
    """The released columns of `table`, as they would be read from a CSV file."""
    assert_keeps({"columns": list(released)}, {"columns": list(table)}, where)
    return as_from_csv(table[list(released)])


def assert_equal_table(released, table, where):
    current = released_columns(released, table, where)
    pd.testing.assert_frame_equal(current, released, check_exact=True, obj=where)


def unit(column):
    """Money and ratios have no unit in their names, and count as one kind."""
    if column.endswith(("_per_mwh", "_per_mvarh", "_per_mvah", "_per_kwh")):
        return "price"
    if column.endswith(("_mw", "_mvar", "_mwh", "_kwh")):
        return "power"
    return next(
        (end for end in ("_per_pu", "_pu", "_degree", "_percent") if column.endswith(end)), ""
    )


def assert_close_table(released, table, where, *, tolerance=1e-6, floor=0.01):
    """Text is equal, and numbers agree relative to the largest in their column.

    A column of zeros holds only the solver's noise. So no column counts as smaller than `floor`
    times the largest one in the same unit, or than `floor` itself.
    """
    current = released_columns(released, table, where)
    assert len(current) == len(released), where
    numbers = released.select_dtypes(float)
    largest = numbers.abs().replace(np.inf, 0).max().fillna(0)
    for column in released:
        label = f"{where}.{column}"
        if column not in numbers:
            pd.testing.assert_series_equal(current[column], released[column], obj=label)
            continue
        same_unit = [size for name, size in largest.items() if unit(name) == unit(column)]
        allowed = tolerance * max(largest[column], floor * max(1, *same_unit))
        np.testing.assert_allclose(
            current[column], released[column], rtol=0, atol=allowed, err_msg=label
        )
