"""Writing a folder of files: all of them or none, and never over someone else's."""

from __future__ import annotations

import hashlib
import json
import math
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from p2pgrid.errors import InputError, listing
from p2pgrid.io.escaping import escape_table
from p2pgrid.io.scratch import remove_abandoned, scratch_folder

if TYPE_CHECKING:
    import pandas as pd

# For each kind of folder, the list of the files that we wrote. A later run of that kind may replace
# those that nobody has changed. A draft is for editing, so it has no such list.
MANIFESTS = {"results": ".p2pgrid-files", "case": ".p2pgrid-case", "draft": None}


def check_target(
    folder: str | os.PathLike[str], names: tuple[str, ...] = (), *, kind: str = "results"
) -> Path:
    """Fail now, and not after a long solve, if `names` could not be written into `folder`."""
    target = Path(folder).expanduser()
    nearest = next(path for path in (target, *target.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(f"{nearest} is not a folder. Choose another place for the output.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"no permission to write in {nearest}. Choose another folder.")
    ours = written_before(target, kind) if names else set()
    foreign = [name for name in names if os.path.lexists(target / name) and name not in ours]
    if foreign:
        raise InputError(
            f"{target} holds {listing(foreign)}, which p2pgrid will not replace: it did not write "
            "them as output, or they have been edited since. Choose another folder, or move them."
        )
    return target


@contextmanager
def writing(folder: str | os.PathLike[str], *, kind: str = "results") -> Iterator[Path]:
    """Yield a scratch folder whose files move into `folder` if the block ends well.

    They take the place of everything that an earlier run of this `kind` wrote there.
    """
    target = check_target(folder)
    nearest = next(path for path in (target, *target.absolute().parents) if path.is_dir())
    if nearest == target:  # A run that was killed before the folder existed worked beside it.
        remove_abandoned(target.absolute().parent)
    try:
        with scratch_folder(nearest) as scratch:
            new = Path(scratch, "new")
            old = Path(scratch, "old")
            new.mkdir()
            old.mkdir()
            yield new
            names = tuple(sorted(path.name for path in new.iterdir()))
            check_target(target, names, kind=kind)
            if manifest := MANIFESTS[kind]:
                digests = {name: digest(new / name) for name in names}
                (new / manifest).write_text(json.dumps(digests), encoding="utf-8")
            if target.exists():
                _swap(target, new, old, kind)
            else:
                target.parent.mkdir(parents=True, exist_ok=True)
                new.rename(target)
    except OSError as error:
        raise InputError(
            f"cannot write to {target}: {error.strerror or error}. Close any program that has "
            "its files open, or choose another folder."
        ) from None


def _swap(target: Path, new: Path, old: Path, kind: str) -> None:
    """Move our earlier files out and the new ones in. On any failure, move them all back."""
    ours = (*written_before(target, kind), MANIFESTS[kind])
    leaving = [name for name in ours if name and (target / name).exists()]
    moves = [(target / name, old / name) for name in leaving]
    moves += [(path, target / path.name) for path in new.iterdir()]
    done = []
    try:
        for source, destination in moves:
            shutil.move(source, destination)
            done.append((source, destination))
    except BaseException:
        for source, destination in reversed(done):
            shutil.move(destination, source)
        raise


def written_before(target: Path, kind: str) -> set[str]:
    """The files that the manifest lists, and that nobody has changed since."""
    try:
        digests = json.loads((target / (MANIFESTS[kind] or "")).read_text(encoding="utf-8"))
        files = (path for path in target.iterdir() if path.name in digests and path.is_file())
        return {path.name for path in files if digest(path) == digests[path.name]}
    except (OSError, ValueError, TypeError):
        return set()


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_tables(
    folder: Path, tables: Mapping[str, pd.DataFrame], *, encoding: str = "utf-8"
) -> bool:
    """Returns whether any text had to be escaped."""
    is_escaped = False
    for name, table in tables.items():
        safe = escape_table(table)
        safe.to_csv(folder / f"{name}.csv", index=False, encoding=encoding, lineterminator="\n")
        is_escaped |= safe is not table
    return is_escaped


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    text = json.dumps(plain(content), indent=2, ensure_ascii=False, allow_nan=False)
    path.write_text(text + "\n", encoding="utf-8")


def plain(value: Any) -> Any:
    """The value in the types that JSON has. NaN and infinity become None."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "isoformat"):
        return value.isoformat()
    return None if isinstance(value, float) and not math.isfinite(value) else value
