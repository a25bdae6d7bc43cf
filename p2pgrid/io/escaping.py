"""Keeping text in a CSV file from being run as a formula by a spreadsheet.

An apostrophe goes before such text. Text that already looks escaped gets one more, so that
reading can take exactly one away.
"""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

# Case folders and results are escaped from this format on. In format 1, text is as it stands.
ESCAPED_FORMAT = 2

_FORMULA = re.compile(r"'*[=+\-@\t\r＝＋－＠]")


def escape(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def unescape(cell: Any) -> Any:
    is_escaped = isinstance(cell, str) and cell.startswith("'") and _FORMULA.match(cell)
    return cell[1:] if is_escaped else cell


def escape_table(table: pd.DataFrame) -> pd.DataFrame:
    """With its titles and text escaped. If none needs that, this is the same object."""
    escaped = table
    if any(escape(title) != title for title in table.columns):
        escaped = table.rename(columns=escape)
    for position, (_, column) in enumerate(table.items()):
        if column.dtype.kind != "O":
            continue
        texts = {cell for cell in column.tolist() if isinstance(cell, str)}
        if any(map(_FORMULA.match, texts)):
            escaped = escaped.copy(deep=False)
            escaped.isetitem(position, column.astype(object).map(escape))
    return escaped
