import lzma

import pytest

from tests.released.support import RELEASE

collect_ignore = ["examples"]


@pytest.fixture
def stored(tmp_path):
    """The path of a copy of a fit file that the release wrote, by its name."""

    def unpack(name):
        path = tmp_path / f"{name}.nc"
        path.write_bytes(lzma.decompress((RELEASE / f"{name}.nc.xz").read_bytes()))
        return path

    return unpack
