"""The match server and its client when the store, or one of the two, fails."""

import io
import json
import os
import socket
from multiprocessing import Pipe
from types import SimpleNamespace

import pytest

from pfdf.errors import Unavailable
from pfdf.match_server import catalogue as catalogue_module
from pfdf.match_server import client, server, wire
from pfdf.match_server.catalogue import IndexedCatalogue
from pfdf.store import records
from pfdf.store.keys import Keys
from tests.support.server import free_port, pfd, unique


@pytest.fixture
def settings():
    """With an address of the test's own, and a store that is down."""
    store_url = f"redis://127.0.0.1:{free_port()}"
    return wire.MatchServerSettings(f"\0{unique()}", os.getpid(), store_url, "pfdf", 0.05, "info", "text")


@pytest.fixture
def silent_server(settings):
    """A socket at the match server's address, which never answers."""
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(settings.address)
        listener.listen()
        yield


def page(revision, **pfds_by_application):
    """The last page of the change log. An application without PFDs was removed."""
    reply = [b"done", b"%d-1" % revision, b"0"]
    for application_id, pfds in pfds_by_application.items():
        body = json.dumps({"pfds": pfds}).encode() if pfds else b""
        reply += [(records.APPLICATION + application_id).encode(), b"%d {}\n%b" % (revision, body)]
    return reply


def catalogue_after(*pages):
    """A catalogue that has read and indexed these pages of the change log, one by one."""
    unread = list(pages)
    catalogue = IndexedCatalogue(SimpleNamespace(keys=Keys("pfdf"), run_script=lambda *_: unread.pop(0)))
    while unread:
        catalogue.index_for(seconds=20)
        catalogue.catch_up()
    return catalogue


def test_a_removed_application_has_no_pfds():
    assert catalogue_after(page(1, a=[pfd()]), page(2, a=[])).pfds_of("a") == {}


@pytest.mark.parametrize("state", [b"rewound", b"behind"])
def test_what_the_store_no_longer_has_is_forgotten(state):
    catalogue = catalogue_after(page(5, lost=[pfd()]), [state, b"3-1", b"0"], page(3, kept=[pfd()]))

    assert list(catalogue.bodies) == ["kept"]
    assert catalogue.revision == 3


def test_an_index_with_many_stale_entries_is_built_anew(monkeypatch):
    monkeypatch.setattr(catalogue_module, "_TOLERATED_STALE_APPLICATIONS", 0)
    changes = [page(revision, busy=[pfd(f"p{revision}")]) for revision in range(2, 6)]

    catalogue = catalogue_after(page(1, busy=[pfd()], quiet=[pfd()]), *changes)

    assert catalogue.unindexed_ids == {"busy", "quiet"}


def test_a_store_that_was_never_read_is_not_taken_for_empty(settings):
    match_server = server.MatchServer(settings)
    worker, far_end = Pipe()
    with match_server._listener, worker, far_end:
        worker.send(("findings", -1))
        match_server._serve_worker(far_end)

        assert worker.recv() == "The store cannot serve this request at present."


def test_a_second_match_server_ends_without_serving(settings, silent_server, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.StringIO(json.dumps(settings)))
    # These two would change the test's own process.
    monkeypatch.setattr(server, "configure_logging", lambda *_: None)
    monkeypatch.setattr(server.gc, "set_threshold", lambda *_: None)
    monkeypatch.setattr(server.MatchServer, "run", lambda _: pytest.fail("it serves"))

    assert server.main() is None


def test_a_match_server_that_hangs_is_unavailable(settings, silent_server, monkeypatch):
    monkeypatch.setattr(client, "_TIMEOUT_SECONDS", 0)
    with pytest.raises(Unavailable, match="does not answer"):
        client.MatchServerClient(settings).ask("findings", -1)


def test_a_match_server_that_never_listens_is_unavailable(settings, monkeypatch):
    monkeypatch.setattr(client, "_TIMEOUT_SECONDS", 0)
    monkeypatch.setattr(client.MatchServerClient, "_start_match_server", lambda _: None)
    with pytest.raises(Unavailable, match="does not answer"):
        client.MatchServerClient(settings).ask("findings", -1)


def test_pickles_are_not_exchanged_with_another_user(monkeypatch):
    other_user = os.geteuid() + 1
    monkeypatch.setattr(os, "geteuid", lambda: other_user)
    near_end, far_end = socket.socketpair()
    with near_end, far_end, pytest.raises(PermissionError, match="another user"):
        wire.trusted_connection(near_end)
