import tarfile
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def written(tmp_path_factory):
    """The folders that the release wrote: `cases`, `results`, `commands` and `checkpoints`."""
    root = tmp_path_factory.mktemp("release")
    with tarfile.open(Path(__file__).with_name("written.tar.xz")) as archive:
        for entry in archive:
            path = root / entry.name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(archive.extractfile(entry).read())
    return root
