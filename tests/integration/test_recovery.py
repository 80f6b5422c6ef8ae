"""The store comes back by itself, and pfdf starts on the stores that operators have."""

import gzip
import json
import os
import signal

import pytest

from pfdf.store.backup import read_backup
from tests.support.checkout import ROOT
from tests.support.server import AF, Server, application, command_line, eventually, pfd, run_pfdf, transaction
from tests.support.stores import DURABLE, Redis

TORN = b"*1\r\n$5\r\nMULTI\r\n*4\r\n$4\r\nHSET\r\n$11\r\n{pfdf}:meta\r\n$4\r\nhead\r\n$900\r\n17"


@pytest.fixture
def stopped(tmp_path):
    """A server that has two applications, and its append-only file."""
    with Server(tmp_path) as server:
        server.add(app_id="a")
        server.add(app_id="b")
    (file,) = (tmp_path / "data" / "appendonlydir").glob("*.incr.aof")
    return server, file


@pytest.mark.parametrize(
    ("tail", "command"),
    [(bytes(4096), "serve"), (TORN + bytes(5000), "backup"), (b"\xde\xad stale block\r\n" * 9, "serve")],
    ids=["zeros", "a torn write and zeros", "rubbish"],
)
def test_damage_at_the_end_of_the_file_is_repaired_with_a_copy(stopped, tmp_path, tail, command):
    server, file = stopped
    file.write_bytes(damaged := file.read_bytes() + tail)
    said = run_pfdf("backup", tmp_path / "backup", **server.settings).stderr if command == "backup" else ""
    with server:
        assert server.held("ab").keys() == {"a", "b"}
        server.add()
    (copy,) = (tmp_path / "data").glob("*.damaged-*")
    assert copy.read_bytes() == damaged
    assert f"cut off {len(tail)} damaged bytes at its end; a copy is in {copy}" in said + server.log


def test_damage_with_writes_behind_it_is_not_cut_off(stopped):
    server, file = stopped
    content = file.read_bytes()
    at = content.index(b"*1\r\n$5\r\nMULTI")
    file.write_bytes(damaged := content[:at] + bytes(20) + content[at + 20 :])
    done = run_pfdf("serve", **server.settings)
    assert (done.returncode, file.read_bytes()) == (1, damaged)
    assert f"{file} is damaged at byte {at}" in done.stderr


@pytest.mark.parametrize("victims", [["supervisor"], ["supervisor", "store"]], ids=" then ".join)
def test_the_supervisor_is_replaced(start, victims):
    server = start()
    key, _ = server.add()
    old = server.store()
    for pid in [getattr(server, victim)() for victim in victims]:
        os.kill(pid, signal.SIGKILL)
    eventually(lambda: "starting another" in server.log)
    eventually(lambda: server.request("POST", f"{AF}/af/transactions", transaction(application("after"))).ok)
    assert server.fetch(key)
    assert bool(command_line(old)) == (victims == ["supervisor"])
    server.stop()
    assert not command_line(old)


def test_a_history_of_8000_versions_is_restored_whole(store, tmp_path):
    lines = list(map(json.loads, (ROOT / "tests/fixtures/format-1.jsonl").read_text().splitlines()))
    (video,) = (line for line in lines if line.get("name") == "a:video")
    video["history"] *= 8000
    (tmp_path / "long").write_bytes(gzip.compress("".join(json.dumps(line) + "\n" for line in lines).encode()))
    for command in (["restore", tmp_path / "long"], ["backup", tmp_path / "again"]):
        done = run_pfdf(*command, redis_url=store.url)
        assert done.returncode == 0, done.stderr
    assert len(read_backup(tmp_path / "again").histories["a:video"]) == 8000
    assert store.ask("HGET", "{pfdf}:owners", "video") == b"video"


def test_a_redis_user_without_dangerous_commands_serves(start, store, smf, tmp_path):
    store.ask("ACL", "SETUSER", "pfdf", "on", ">secret", "~{pfdf}:*", "+@all", "-@dangerous")
    server = start(redis_url=f"redis://pfdf:secret@127.0.0.1:{store.port}")
    server.subscribe(smf.uri)
    server.provision(*(application(str(number)) for number in range(2100)))
    eventually(lambda: len(smf.held) == 2100)
    for command in (["backup", tmp_path / "file"], ["restore", tmp_path / "file", "--yes"]):
        assert run_pfdf(*command, redis_url=server.settings["redis_url"]).returncode == 0
    assert "hides its settings" in server.log
    assert server.fetch("7")["pfds"] == [pfd()]


def test_replicas_do_not_silence_the_warning_about_appendfsync(start, stack, tmp_path):
    store = stack.enter_context(Redis(tmp_path / "redis", *DURABLE, "appendfsync everysec"))
    assert "appendfsync everysec" in start(redis_url=store.url, wait_replicas=1).log
