"""What the operator is told about a backup or a data folder that cannot be used."""

import pytest

from pfdf.errors import SetupError
from pfdf.store.backup import read_backup
from pfdf.store.embedded import EmbeddedStore
from pfdf.store.embedded.repair import repair_tail


def test_a_backup_that_is_missing_is_named(tmp_path):
    with pytest.raises(SetupError, match=r"cannot read .*absent: No such file"):
        read_backup(tmp_path / "absent")


@pytest.mark.parametrize("manifest", ["", "file appendonly.aof.1.base.rdb seq 1 type b\n"])
def test_nothing_is_repaired_if_the_manifest_names_no_file_of_writes(tmp_path, manifest):
    folder = tmp_path / "appendonlydir"
    folder.mkdir()
    (folder / "appendonly.aof.manifest").write_text(manifest)
    assert not repair_tail(tmp_path)


def test_a_server_that_does_not_start_is_reported_with_the_end_of_its_log(tmp_path):
    folder = tmp_path / "appendonlydir"
    folder.mkdir()
    (folder / "appendonly.aof.manifest").write_text("not a manifest\n")
    embedded = EmbeddedStore(tmp_path)
    try:
        with pytest.raises(SetupError, match=r"did not start: .*Invalid AOF manifest"):
            embedded.start()
    finally:
        embedded.stop()


def test_the_sockets_folder_must_not_be_a_link(tmp_path):
    embedded = EmbeddedStore(tmp_path)
    embedded.socket = tmp_path / "link" / "socket"
    (tmp_path / "elsewhere").mkdir()
    embedded.socket.parent.symlink_to(tmp_path / "elsewhere")
    try:
        with pytest.raises(SetupError, match="must be a folder of this user's"):
            embedded.start()
    finally:
        embedded.stop()
