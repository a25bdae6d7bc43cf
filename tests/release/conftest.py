import tarfile

import pytest
from release.releases import RELEASES


@pytest.fixture(params=RELEASES, ids=str)
def release(request):
    """Each release in turn, unless the test names its own."""
    return request.param


@pytest.fixture(scope="session")
def unpacked(tmp_path_factory):
    root = tmp_path_factory.mktemp("releases")
    for release in RELEASES:
        with tarfile.open(release.folder / "written.tar.xz") as archive:
            for entry in archive:
                path = root / release.version / entry.name
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(archive.extractfile(entry).read())
    return root


@pytest.fixture
def written(release, unpacked):
    """The folders that the release wrote: `cases`, `results`, `commands` and `checkpoints`."""
    return unpacked / release.version
