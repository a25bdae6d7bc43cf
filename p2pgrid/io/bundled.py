"""Where the bundled cases are."""

from __future__ import annotations

from pathlib import Path


def bundled_cases(marker: str = "case.toml") -> dict[str, Path]:
    """The bundled folders that hold the file `marker`, by name."""
    package = Path(__file__).resolve().parents[1]
    # A wheel carries them inside the package; a checkout keeps them beside it.
    folder = package / "networks"
    if not folder.is_dir():
        folder = package.parent / "networks"
    return {path.parent.name: path.parent for path in sorted(folder.glob(f"*/{marker}"))}


def bundled() -> list[str]:
    """List the cases that come with p2pgrid.

    Returns
    -------
    list of str
        Their names in alphabetical order. `load` takes each in place of a path.

    Examples
    --------
    >>> import p2pgrid as pg
    >>> "five-bus" in pg.bundled()
    True
    """
    return list(bundled_cases())
