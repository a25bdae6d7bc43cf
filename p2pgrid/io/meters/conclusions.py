"""What was concluded about the files, said once for all of which it holds."""

from __future__ import annotations

from p2pgrid.errors import listing


class Conclusions:
    """`notes` are whole sentences, as the readers of tables add them."""

    def __init__(self) -> None:
        self.notes: list[str] = []
        self._subjects: dict[str, dict[str, None]] = {}

    def add(self, subject: str, conclusion: str) -> None:
        self._subjects.setdefault(conclusion, {})[subject] = None

    def sentences(self) -> list[str]:
        grouped = [f"{listing(names, 3)}: {text}." for text, names in self._subjects.items()]
        return list(dict.fromkeys([*self.notes, *grouped]))
