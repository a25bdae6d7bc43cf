"""Where the bundled cases are."""

from __future__ import annotations

from pathlib import Path


def bundled_cases(marker: str = "case.toml") -> dict[str, Path]:
    package = Path(__file__).resolve().parents[1]
    # A wheel carries them inside the package; a checkout keeps them beside it.
    folder = (
        package / "networks" if (package / "networks").is_dir() else package.parent / "networks"
    )
    return {path.parent.name: path.parent for path in sorted(folder.glob(f"*/{marker}"))}


def bundled() -> list[str]:
    """The names of the bundled cases, for `load`."""
    return list(bundled_cases())
