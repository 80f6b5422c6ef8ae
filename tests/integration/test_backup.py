"""`pfdf backup` and `pfdf restore`, and the store's format."""

import gzip
import json
import threading

import pytest

from pfdf.store.backup import read_backup
from tests.support.checkout import ROOT
from tests.support.parties import Af, Smf
from tests.support.peers import Nwdaf
from tests.support.server import AF, SMF, Client, application, eventually, free_port, pfd, run_pfdf, transaction
from tests.support.stores import DURABLE, Redis

FORMAT_1 = ROOT / "tests" / "fixtures" / "format-1.jsonl"


def succeed(*arguments, **settings):
    done = run_pfdf(*arguments, **settings)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_everything_moves_from_the_embedded_store_to_an_external_one_and_back(start, stack, tmp_path):
    server, smf, file = start(api_root="http://pfdf.example"), stack.enter_context(Smf()), tmp_path / "backup"
    subscription = server.subscribe(smf.uri).replace("http://pfdf.example", "")
    server.provision(application("kept"), application("removed"))
    (before,) = server.expect(200, "GET", f"{AF}/af/transactions")
    link, agent = before["self"].replace("http://pfdf.example", ""), smf.wait().headers["user-agent"]
    smf.stop()
    before = server.expect(200, "PATCH", link, {"pfdDatas": {"removed": None, "kept": application("kept", pfd("q"))}})
    assert "1 application, 1 transaction, 1 subscription." in succeed("backup", file, **server.settings)
    assert file.stat().st_mode & 0o077 == 0
    histories = read_backup(file).histories
    server.stop()

    url = stack.enter_context(Redis(tmp_path / "redis", *DURABLE)).url
    assert "leave one out" in run_pfdf("restore", file, "--data-dir", tmp_path / "new", redis_url=url).stderr
    assert f"the store at 127.0.0.1:{url.rpartition(':')[2]}" in succeed("restore", file, redis_url=url)
    succeed("backup", file, redis_url=url)
    assert read_backup(file).histories == histories != {}
    succeed("restore", file, "--data-dir", tmp_path / "new")
    moved = start(data_dir=tmp_path / "new", api_root="http://pfdf.example", max_applications=1)
    assert moved.expect(200, "GET", f"{AF}/af/transactions") == [before]
    smf.start()
    eventually(lambda: smf.held == {"kept": {"p": pfd(), "q": pfd("q")}})
    assert smf.recorded()[-1].headers["user-agent"] == agent
    for af, key, code in (("other", "kept", "APP_ID_DUPLICATED"), ("af", "more", "RESOURCE_LIMITATION")):
        assert (
            moved.expect(500, "POST", f"{AF}/{af}/transactions", transaction(application(key)))[0]["failureCode"]
            == code
        )
    moved.expect(204, "DELETE", subscription)


def test_a_restore_under_a_running_node_reaches_its_subscribers(start, smf, tmp_path):
    server, file = start(), tmp_path / "backup"
    server.subscribe(smf.uri, features="1")
    key, link = server.add()
    succeed("backup", file, **server.settings)
    server.expect(200, "PATCH", link, {"pfds": {"later": pfd("later")}})
    later, later_link = server.add()
    eventually(lambda: later in smf.held)
    assert run_pfdf("restore", file, stdin="n\n", **server.settings).returncode == 1
    assert server.fetch(later)
    succeed("restore", file, "--yes", **server.settings)
    assert server.held([key, later]) == {key: {"p": pfd()}}
    eventually(lambda: smf.held == {key: {"p": pfd()}})
    server.expect(404, "GET", later_link)
    server.add(app_id=later)


def test_a_backup_is_of_one_instant_while_writes_go_on(start, tmp_path):
    server, done = start(), threading.Event()
    link = server.provision(application("a"), application("z"))["self"]
    server.provision(*(application(f"filler{number}") for number in range(5000)))

    def write_pairs():
        client, number = Client(server.url), 0
        while not done.is_set():
            number += 1
            client.expect(200, "PUT", link, transaction(*(application(key, pfd(str(number))) for key in "az")))

    writer = threading.Thread(target=write_pairs)
    writer.start()
    try:
        eventually(lambda: server.fetch("a")["pfds"] != [pfd()])  # The writes have begun.
        succeed("backup", tmp_path / "backup", **server.settings)
    finally:
        done.set()
        writer.join()
    applications = {each.id: each for each in read_backup(tmp_path / "backup").values("a:")}
    assert len(applications) == 5002
    assert applications["a"].pfds == applications["z"].pfds != {"p": pfd()}


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda text: gzip.compress(text)[:-30], "damaged"),
        (lambda text: b"".join(text.splitlines(True)[:-1]), "incomplete"),
        (lambda text: text.replace(b"revisions", b"x"), "damaged at line"),
        (lambda text: text.replace(b'"format":1', b'"format":2'), "upgrade pfdf"),
        (lambda _: b"", "not a pfdf backup"),
    ],
)
def test_a_faulty_file_is_refused_before_anything_is_written(tmp_path, damage, words):
    (tmp_path / "backup").write_bytes(damage(FORMAT_1.read_bytes()))
    done = run_pfdf("restore", tmp_path / "backup", data_dir=tmp_path / "data")
    assert (done.returncode, words in done.stderr, (tmp_path / "data").exists()) == (2, True, False)


def test_a_store_of_a_newer_format_is_refused(stack, tmp_path):
    store = stack.enter_context(Redis(tmp_path / "redis"))
    store.ask("HSET", "{pfdf}:meta", "format", 2)
    for command in (["serve"], ["backup", tmp_path / "file"], ["restore", FORMAT_1]):
        assert "has format 2" in run_pfdf(*command, redis_url=store.url, bind=f"127.0.0.1:{free_port()}").stderr


@pytest.mark.parametrize("source", ["store", "backup"])
def test_format_1_opens_whole(start, stack, tmp_path, source):
    """The fixtures are frozen: the keys of a format-1 store, and a backup of it."""
    store = stack.enter_context(Redis(tmp_path / "redis", *DURABLE))
    if source == "backup":
        succeed("restore", FORMAT_1, redis_url=store.url)
    else:
        for command in json.loads(FORMAT_1.with_name("format-1-keys.json").read_text()):
            store.ask(*command)
    # The fixture's callbacks are not ours to call.
    server = start(redis_url=store.url, denied_callback_networks="0.0.0.0/0 ::/0", tombstone_time=2**30)
    video = {"web": {**pfd("web"), "dnProtocol": "TLS_SNI"}, "new": pfd("new", urls=["https://example.com/v/"])}
    assert server.held(["video", "a b&c/d", "gone"]) == {"video": video, "a b&c/d": {"p": pfd()}}
    (found,) = server.expect(200, "GET", f"{AF}/af/transactions")
    assert (found["supportedFeatures"], found["pfdDatas"]["video"]["allowedDelay"]) == ("7F", 600)
    assert found["notificationDestination"] == "http://127.0.0.1:9/reports"
    succeed("backup", tmp_path / "again", redis_url=store.url)
    again, original = read_backup(tmp_path / "again"), read_backup(FORMAT_1)
    assert (again.histories["a:video"], again.state["meta"]) == (original.histories["a:video"], original.state["meta"])
    (subscription,) = again.values("s:")
    assert [subscription] == list(original.values("s:"))
    server.expect(204, "DELETE", f"{SMF}/subscriptions/{subscription.id}")
    server.expect(204, "DELETE", found["self"])
    assert server.held(["video", "a b&c/d"]) == {}


def test_a_copy_reaches_nobody_as_the_original_and_a_plain_restore_says_whom_it_will(start, stack, tmp_path):
    smf, af, nwdaf = Smf(), Af(), stack.enter_context(Nwdaf())
    original, file = start(nwdaf_url=nwdaf.url, nwdaf_applications="video"), tmp_path / "backup"
    original.subscribe(f"{smf.uri}?secret=1")
    reporting = {"supportedFeatures": "A", "notificationDestination": af.url, "requestTestNotification": True}
    original.provision(application("video", allowedDelay=600), **reporting)
    original.provision(application("chat"), supportedFeatures="E", websockNotifConfig={"requestWebsocketUri": True})
    eventually(lambda: nwdaf.items)
    identities = original.status()
    original.stop()
    succeed("backup", file, **original.settings)
    assert read_backup(file).counts().keys() == {"a:", "t:", "s:", "d:", "m:"}

    plain = run_pfdf("restore", file, "--json", data_dir=tmp_path / "plain")
    assert json.loads(plain.stdout)["notifies"] == sorted([smf.uri, af.url])
    assert (smf.uri in plain.stderr, "--copy" in plain.stderr, "secret" in plain.stderr) == (True, True, False)

    copied = run_pfdf("restore", file, "--copy", "--json", data_dir=tmp_path / "copy")
    assert json.loads(copied.stdout) == {"applications": 2, "transactions": 2, "subscriptions": 0, "notifies": []}
    succeed("backup", tmp_path / "of the copy", data_dir=tmp_path / "copy")
    assert read_backup(tmp_path / "of the copy").counts().keys() == {"a:", "t:"}
    assert read_backup(tmp_path / "of the copy").state == {"meta": {}, "progress": {}, "notes": {}}
    copy = start(data_dir=tmp_path / "copy")
    assert copy.held(["video", "chat"]).keys() == {"video", "chat"}
    assert copy.status()["instanceId"] != identities["instanceId"]
    for found in copy.expect(200, "GET", f"{AF}/af/transactions"):
        assert found.keys().isdisjoint({"notificationDestination", "requestTestNotification", "websockNotifConfig"})
