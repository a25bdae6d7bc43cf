"""Forms whose fields follow from a case, in the units that suit it."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from dash import ALL, State, dcc, html

import p2pgrid as pg
from p2pgrid.app.widgets import cell, parsed
from p2pgrid.case.profiles import parse_reference, reference


@dataclass(frozen=True)
class Field:
    """`value` is in the case's own unit. It is shown, and typed, times `factor`."""

    key: str
    title: str
    value: Any
    factor: float = 1.0
    choices: Mapping[Any, str] = field(default_factory=dict)
    is_text: bool = False
    hint: str = ""


class Form:
    def __init__(self, name: str, fields: Sequence[Field], case: pg.Case) -> None:
        self.name = name
        self.fields = fields
        self.profiles = [] if (profiles := case.profiles) is None else list(profiles)

    @staticmethod
    def state(name: str) -> list[Any]:
        """For a callback: the ids of a form's fields, and what they hold."""
        return [State({"form": name, "key": ALL}, part) for part in ("id", "value")]

    def drawn(self) -> list[Any]:
        return [self._control(each) for each in self.fields]

    def _control(self, each: Field) -> Any:
        key = {"form": self.name, "key": each.key}
        shown = self._shown(each)
        if each.choices:
            options = [{"label": name, "value": value} for value, name in each.choices.items()]
            control: Any = dcc.Dropdown(
                options, shown, id=key, placeholder=each.hint, searchable=False
            )
        else:
            control = dcc.Input(id=key, type="text", value=shown, placeholder=each.hint)
        label = html.Label(each.title, htmlFor=json.dumps(key, separators=(",", ":")))
        return html.Div([label, control], className="field", id=f"{self.name}-{each.key}")

    def _shown(self, each: Field) -> Any:
        return each.value if each.choices else cell(self.scaled(each.value, each.factor))

    def scaled(self, value: Any, factor: float) -> Any:
        """A number, or a multiple of a profile. Anything else is left for p2pgrid to judge."""
        if factor == 1 or value is None:
            return value
        if not isinstance(value, str):
            return float(f"{value * factor:.12g}")
        with suppress(pg.InputError):
            multiple, name = parse_reference(value, self.profiles)
            return reference(self.scaled(multiple, factor), name)
        # Unconverted, a number such as 1,5 would pass in the wrong unit.
        raise pg.InputError(
            f"'{value}' is neither a number nor a multiple of a profile. Write 1.5, or 1.5*NAME."
        )

    def changes(self, ids: Sequence[Mapping[str, str]], values: Sequence[Any]) -> dict[str, Any]:
        """The fields that were edited, in the case's own units. An emptied one is None."""
        typed = {key["key"]: value for key, value in zip(ids, values, strict=True)}
        changes: dict[str, Any] = {}
        for each in self.fields:
            value = typed.get(each.key, self._shown(each))
            if each.choices:
                if value is not None and value not in each.choices:
                    raise pg.InputError(f"choose '{each.title}' from its list.")
                changes |= {} if value == each.value else {each.key: value}
            elif (text := str(value or "").strip()) != self._shown(each):
                number = self.scaled(parsed(text), 1 / each.factor)
                changes[each.key] = (text or None) if each.is_text else number
        return changes
