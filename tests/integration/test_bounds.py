"""Nothing that a client does makes memory, or anyone's wait, grow without a bound."""

import json
import resource
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
import redis
from pyreqwest.client import SyncClientBuilder

from tests.support.checkout import ROOT
from tests.support.parties import Smf
from tests.support.server import AF, SMF, Client, application, eventually, megabytes, pfd, transaction


def connect(stack, server, sent=""):
    connection = stack.enter_context(socket.socket())
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    connection.settimeout(20)
    connection.connect(("127.0.0.1", server.port))
    connection.sendall(sent.encode())
    return connection


def is_closed(connection):
    connection.setblocking(False)
    with suppress(BlockingIOError):
        return connection.recv(65536) == b""
    return False


def churn(server, rounds, size=200_000):
    for number in range(rounds):
        server.expect(204, "DELETE", server.add(pfd(urls=["x" * size]), app_id=f"app{number}")[1])


def test_history_is_dropped_before_a_write_is_refused(start):
    churn(start(store_max_megabytes=8, max_applications=1), 60)


def test_a_store_that_is_full_of_tombstones_recovers(start):
    server = start(store_max_megabytes=5, release=None)
    for batch in range(12):
        body = transaction(*(application(f"{batch}-{number}-" + "x" * 1500) for number in range(50)))
        eventually(lambda body=body: server.request("POST", f"{AF}/af/transactions", body).ok)
        server.expect(204, "DELETE", f"{AF}/af/transactions")


def test_history_keeps_to_its_budget_and_the_latest_stays(start):
    server = start(history_megabytes=1)
    churn(server, 12)
    versions = [len(server.expect(200, "GET", f"/pfdf-admin/v1/applications/app{n}/history")) for n in range(12)]
    assert versions == [1] * 8 + [2] * 4
    with redis.Redis(unix_socket_path=str(server.store_socket)) as client:
        assert int(client.hget("{pfdf}:meta", "history_bytes")) == sum(map(int, client.hvals("{pfdf}:history-sizes")))


def test_the_history_of_a_store_without_accounts_is_counted_at_start(start, store):
    for command in json.loads((ROOT / "tests/fixtures/format-1-keys.json").read_text()):
        store.ask(*command)
    server = start(redis_url=store.url, faces="af", denied_callback_networks="0.0.0.0/0 ::/0", history_megabytes=1)
    assert store.ask("LLEN", "{pfdf}:history:a:video") == 1
    churn(server, 6)
    assert store.ask("LLEN", "{pfdf}:history:a:video") == 0


def write_as_an_older_node(store, application_id):
    """Writes an application again as a node without the account does: the old record goes into history uncounted."""
    name = f"a:{application_id}"
    old = store.ask("HGET", "{pfdf}:records", name)
    revision = int(store.ask("HGET", "{pfdf}:meta", "head").partition(b"-")[0]) + 1
    with redis.Redis.from_url(store.url) as client:
        step = client.pipeline()
        step.lpush(f"{{pfdf}}:history:{name}", old)
        step.hset("{pfdf}:records", name, b"%d %b" % (revision, old.partition(b" ")[2]))
        step.zadd("{pfdf}:changed", {name: revision})
        step.xadd("{pfdf}:log", {"records": 1}, f"{revision}-1")
        step.hset("{pfdf}:meta", "head", f"{revision}-1")
        step.execute()


def history_account_error(store):
    """By how many bytes the account differs from the histories, and how many bytes those have."""
    keys = store.ask("KEYS", "{pfdf}:history:*")
    with redis.Redis.from_url(store.url) as client:
        step = client.pipeline().hget("{pfdf}:meta", "history_bytes")
        for key in keys:
            step.lrange(key, 0, -1)
        counted, *histories = step.execute()
    actual = sum(
        len(version) + 3 * len(key.removeprefix(b"{pfdf}:history:")) + 100
        for key, versions in zip(keys, histories, strict=True)
        for version in versions
    )
    return int(counted or 0) - actual, actual


def test_history_that_an_older_node_wrote_comes_into_the_account(start, store):
    server = start(redis_url=store.url, history_megabytes=1, history_length=3)
    links = dict(server.add(pfd(urls=["x" * 200_000]), app_id=key) for key in ("rewritten", "left alone"))
    server.expect(200, "PUT", links["rewritten"], application("rewritten", pfd(urls=["y" * 200_000])))
    for application_id in [*links] * 4:
        write_as_an_older_node(store, application_id)
    for number in range(5):
        server.expect(200, "PUT", links["rewritten"], application("rewritten", pfd(str(number))))
    eventually(lambda: history_account_error(store)[0] == 0)
    churn(server, 8)
    error, actual = history_account_error(store)
    assert (error, 500_000 < actual <= 1_000_000) == (0, True)


def test_an_account_that_an_earlier_release_left_wrong_is_put_right_at_start(start, store):
    server = start(redis_url=store.url)
    churn(server, 2)
    server.stop()
    for key, field in (("{pfdf}:history-sizes", "a:app0"), ("{pfdf}:meta", "history_bytes")):
        store.ask("HINCRBY", key, field, -5_000_000)
    store.ask("HDEL", "{pfdf}:meta", "history_verified")
    store.ask("HSET", "{pfdf}:meta", "history_counted", 1)
    server.start()
    assert history_account_error(store)[0] == 0


def test_small_patches_of_a_large_application_do_not_grow_the_worker(start, stack):
    server, smf = start(release=None), stack.enter_context(Smf(release=None))
    server.subscribe(smf.uri, features="1")
    key, link = server.add(*(pfd(str(number)) for number in range(25_000)))

    def patch(name):
        server.expect(200, "PATCH", link, {"pfds": {name: pfd(name)}})
        eventually(lambda: name in smf.held.get(key, ()))
        return megabytes(server.workers()[0])

    sizes = [patch(f"new{number}") for number in range(16)]
    assert sizes[-1] - sizes[3] < 80, sizes


@pytest.mark.parametrize("path", [f"{AF}/af/transactions", f"{SMF}/subscriptions", "/console/login"])
def test_uploads_that_trickle_shut_nobody_out(start, stack, smf, path):
    server = start(admin_token="sesame")
    head = f"POST {path} HTTP/1.1\r\nHost: x\r\nContent-Type: application/json\r\nContent-Length: 9999\r\n"
    for connection in [connect(stack, server, f"{head}Expect: 100-continue\r\n\r\n") for _ in range(256)]:
        assert b" 100 " in connection.recv(100)
        connection.sendall(b" ")
    for _ in range(3):
        server.subscribe(smf.uri)
    assert server.add()


@pytest.mark.parametrize("target", [f"{SMF}/applications/big?supported-features=7F", f"{AF}/af/transactions"])
def test_answers_that_are_not_read_hold_little_memory(start, stack, target):
    server = start(release=None)
    server.add(pfd(urls=["x" * 10_000_000]), app_id="big")
    whole = server.get(target).content
    before = megabytes(server.workers()[0])
    for _ in range(40):
        assert connect(stack, server, f"GET {target} HTTP/1.1\r\nHost: x\r\n\r\n").recv(12) in (
            b"HTTP/1.1 200",
            b"HTTP/1.1 503",
        )
    assert megabytes(server.workers()[0]) - before < 200
    eventually(lambda: server.get(target).content == whole)


def test_silent_connections_are_closed_and_live_ones_stay(start, stack):
    server = start(idle_time=1)
    preface = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\4\0\0\0\0\0"
    silent = [connect(stack, server, sent) for sent in ("", "GET /hea", preface[:10], preface)]
    live = stack.enter_context(SyncClientBuilder().no_proxy().http2_prior_knowledge().build())
    assert live.get(f"{server.url}/healthz").build().send().status == 200
    waiting = connect(
        stack,
        server,
        f"POST {AF}/af/transactions HTTP/1.1\r\nHost: x\r\nContent-Type: application/json\r\nContent-Length: 2\r\n\r\n",
    )
    eventually(lambda: all(map(is_closed, silent)))
    waiting.sendall(b"{}")
    assert waiting.recv(12) == b"HTTP/1.1 400"
    assert live.get(f"{server.url}/healthz").build().send().status == 200


@pytest.mark.parametrize("target", [f"{SMF}/applications/a", f"{SMF}/applications?application-ids=a"])
def test_a_fetch_that_waits_for_the_store_is_not_taken_for_silent(start, store, stack, target):
    server = start(redis_url=store.url, idle_time=1.5, store_timeout=10)
    server.add(app_id="a")
    store.ask("CLIENT", "PAUSE", 3000)
    assert connect(stack, server, f"GET {target} HTTP/1.1\r\nHost: x\r\n\r\n").recv(12) == b"HTTP/1.1 200"


def test_ten_thousand_silent_connections_do_not_stop_the_probes(start, stack):
    server, (soft, hard) = start(), resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= hard < 11_000:
        pytest.skip("this needs 11,000 open files")
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 11_000), hard))
    for _ in range(10_100):
        connect(stack, server)
    assert Client(server.url).get("/healthz", timeout=15).ok


@pytest.mark.parametrize("way", ["header", "form"])
def test_guesses_of_the_admin_token_are_limited(start, way):
    server = start(admin_token="sesame")

    def guess(token):
        if way == "header":
            return server.get("/metrics", headers={"Authorization": f"Bearer {token}"})
        form_token = server.get("/console/login").text.split('name="form_token" value="')[1].partition('"')[0]
        return server.request("POST", "/console/login", data={"token": token, "form_token": form_token})

    assert {guess("outdated").status_code for _ in range(30)} <= {401, 403}
    answers = [guess(f"guess{number}") for number in range(40)]
    assert 10 <= sum(each.status_code == 429 and "Retry-After" in each.headers for each in answers) <= 21
    assert 429 in (guess("one more").status_code, guess("sesame").status_code)


@pytest.mark.long
def test_a_very_large_write_does_not_make_the_store_seem_away(start, store):
    writer, other = start(redis_url=store.url, release=None), start(redis_url=store.url, release=None)
    body = transaction(*(application(f"{number:x}", pfd(urls=["u"])) for number in range(120_000)))
    statuses = set()
    with ThreadPoolExecutor() as pool:
        write = pool.submit(Client(writer.url, None).request, "POST", f"{AF}/af/transactions", body, timeout=120)
        while not write.done():
            statuses |= {node.get(f"{SMF}/applications/unknown").status_code for node in (writer, other)}
            time.sleep(0.1)
    assert (write.result().status_code, statuses) == (201, {404})
    assert other.fetch("ffff")
    assert "unavailable" not in writer.log + other.log
