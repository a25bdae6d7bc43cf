"""Reading a user's file, whatever program saved it."""

from __future__ import annotations

import codecs
from pathlib import Path

from p2pgrid.errors import InputError

MOST_BYTES = 500_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    try:
        if not path.is_file():
            raise InputError(f"there is no file {path}. Check the path.")
        size = path.stat().st_size
        if size > MOST_BYTES:
            raise InputError(
                f"{path.name} holds {size / 1e6:,.0f} MB, and the limit is {MOST_BYTES / 1e6:,.0f} "
                "MB. Remove what the case does not need, such as stored results."
            )
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None


def read_text(path: Path, notes: list[str]) -> str:
    """The file's text with plain line ends. A guess at its encoding is added to `notes`."""
    raw = read_bytes(path)
    encoding = _encoding(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = "\0"
        if encoding == "utf-8":
            text = raw.decode("cp1252", errors="replace").replace("\ufffd", "\0")
            notes.append(f"{path.name} is not UTF-8, and was read as Windows-1252.")
    if "\0" in text:
        raise InputError(f"{path.name} is not readable text. Save it as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte.
    head = raw[:200]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[0::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2:
            return encoding
    return "utf-8"
