import hashlib

import pytest

from ssnpblup.commands.checksums import Checksums
from ssnpblup.runtime import threads


@pytest.mark.parametrize("count", [1, 2])
def test_files_have_their_checksums_whether_begun_or_not(tmp_path, count):
    paths = [tmp_path / name for name in ("long", "empty", "absent")]
    paths[0].write_bytes(bytes(range(251)) * 9000)
    paths[1].touch()
    with threads.limit(count), Checksums() as checksums:
        checksums.begin(paths[::2])
        found = checksums.of(paths)
    assert found == {str(path): "sha256:" + hashlib.sha256(path.read_bytes()).hexdigest() for path in paths[:2]}
