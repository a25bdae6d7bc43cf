"""Reading a user's file, whatever program saved it."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from p2pgrid.errors import InputError

MOST_BYTES = 500_000_000

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def refusing(fault: str, remedy: str) -> Iterator[None]:
    """Report any failure as bad input: other libraries raise every kind on a damaged file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{fault} ({error!s:.200}). {remedy}") from None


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


def read_text(path: Path, notes: list[str], *, has_comments: bool = False) -> str:
    """The file's text with plain line ends. A guess at its encoding is added to `notes`."""
    raw = read_bytes(path)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(
            f"{path.name} is a workbook, a document or an archive, and not text. Changing a "
            "file's ending does not convert it: save it again in the format that its name says."
        )
    encoding = _encoding(raw)
    if has_comments and encoding.startswith("utf-8"):
        # Lines of # comments mean nothing, so their code page does not matter.
        raw = re.sub(rb"(?m)^[ \t]*#[^\r\n]*", b"", raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        text = raw.decode("cp1252", errors="replace")
        if encoding != "utf-8" or not _is_western(raw, text):
            before = error.object[: error.start].decode(encoding, errors="replace")
            raise InputError(
                f"{path.name}, line {_last_line(before)}: the text's encoding is mixed or "
                "unknown. Check that line, and save the file as UTF-8 (in Excel, 'CSV UTF-8')."
            ) from None
        notes.append(f"{path.name} is not UTF-8, and was read as Windows-1252.")
    if "\0" in text:
        line = _last_line(text.partition("\0")[0])
        raise InputError(
            f"{path.name} is not readable text: line {line} holds a zero byte. Save it as UTF-8."
        )
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def _last_line(text: str) -> int:
    return len(re.findall(r"\r\n?|\n", text)) + 1


def _is_western(raw: bytes, text: str) -> bool:
    """Whether `text`, which is `raw` read as Windows-1252, is believable."""
    is_partly_utf8 = not raw.decode("utf-8", errors="ignore").isascii()
    # Other scripts come out as whole words of accents and signs.
    runs = re.findall(r"[^\x00-\x7f\xa0–—…„“”]{4,}", text)
    is_other_script = any(set(run.lower()) - set("äöüß") for run in runs)
    return not (is_partly_utf8 or is_other_script or "\ufffd" in text)


def _encoding(raw: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte.
    head = raw[:200]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[0::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2:
            return encoding
    return "utf-8"
