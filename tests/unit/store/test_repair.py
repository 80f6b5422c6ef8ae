"""Which damage to the embedded store's append-only file is cut off."""

import pytest

from pfdf.errors import SetupError
from pfdf.store.embedded.repair import repair_tail

DELETE = b"*2\r\n$3\r\nDEL\r\n$1\r\na\r\n"
MULTI = b"*1\r\n$5\r\nmulti\r\n"
EXEC = b"*1\r\n$4\r\nexec\r\n"


@pytest.fixture
def data_file(tmp_path):
    folder = tmp_path / "appendonlydir"
    folder.mkdir()
    (folder / "appendonly.aof.manifest").write_text("file base.rdb seq 1 type b\nfile last.aof seq 1 type i\n")
    return folder / "last.aof"


def test_a_torn_write_is_cut_off_whole_and_a_copy_is_kept(tmp_path, data_file):
    whole_write = MULTI + DELETE + EXEC
    damaged = whole_write + MULTI + DELETE + b"*2\r\n$3\r\nDEL\r\n\0\0"
    data_file.write_bytes(damaged)
    assert repair_tail(tmp_path)
    assert data_file.read_bytes() == whole_write
    assert [copy.read_bytes() for copy in tmp_path.glob("last.aof.damaged-*")] == [damaged]
    assert not repair_tail(tmp_path)


def test_damage_with_a_command_after_it_is_left_alone(tmp_path, data_file):
    damaged = DELETE + b"\0\0" + DELETE
    data_file.write_bytes(damaged)
    with pytest.raises(SetupError, match="damaged at byte 20, and writes follow"):
        repair_tail(tmp_path)
    assert data_file.read_bytes() == damaged
