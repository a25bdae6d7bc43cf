"""A user's own rule for network charges: a function from a case to each trade's measure."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from p2pgrid.arrays import Floats
from p2pgrid.case.settings import OWN_RULE
from p2pgrid.errors import InputError


def split_own_rule(settings: Any) -> tuple[Any, Any]:
    """The settings with a name in place of any function for the rule, and that function."""
    if not isinstance(settings, Mapping):
        return settings, None
    if callable(rule := settings.get("charges.rule")):
        return {**settings, "charges.rule": OWN_RULE}, rule
    section = settings.get("charges")
    if isinstance(section, Mapping) and callable(rule := section.get("rule")):
        return {**settings, "charges": {**section, "rule": OWN_RULE}}, rule
    return settings, None


def own_measures(given: Any, count: int) -> Floats:
    wanted = f"one number of at least 0 for each of the {count:,} rows of case.links"
    try:
        measures = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"your rule for charges must return {wanted}.") from None
    if measures.shape != (count,):
        raise InputError(f"your rule for charges must return {wanted}, not {measures.shape}.")
    for row in np.flatnonzero(~np.isfinite(measures) | (measures < 0)):
        raise InputError(
            f"your rule for charges must return {wanted}; row {row} has {measures[row]}."
        )
    return measures
