"""`pfdf serve`: starting, refusing to start, and stopping."""

import json
import os
import re
import select
import signal
import socket
import stat
import subprocess
import sys
from contextlib import closing
from http.client import HTTPConnection
from urllib.parse import urljoin

import pytest
import redis

from tests.support.certificates import Authority
from tests.support.checkout import ROOT
from tests.support.official import reference_folder
from tests.support.server import (
    AF,
    SERVE,
    Server,
    application,
    command_line,
    environment,
    eventually,
    free_port,
    pfd,
    run_pfdf,
    transaction,
)

PLAIN_GUNICORN = [sys.executable, "-m", "gunicorn"]
GUNICORN = [*PLAIN_GUNICORN, "-c", "python:pfdf.gunicorn_conf"]
IN_THE_CHECKOUT = ["env", "--chdir", ROOT]


def refusal(tmp_path, *arguments, **settings):
    done = run_pfdf("serve", *arguments, **{"data_dir": tmp_path, "bind": f"127.0.0.1:{free_port()}", **settings})
    assert done.returncode != 0
    (line,) = (done.stdout + done.stderr).splitlines()
    return line


def test_it_says_where_it_listens_and_what_to_try(server):
    assert server.log.startswith(f"pfdf listens on {server.url} ")
    assert f"{server.url}/docs/" in server.log
    assert server.expect(200, "GET", "/readyz") == {"status": "ready"}
    eventually(lambda: len(server.workers()) == 2)


def test_the_api_docs_load_nothing_from_elsewhere(server):
    page = server.get("/docs/")
    assert "default-src 'self'" in page.headers["Content-Security-Policy"]
    links = [link for link in re.findall(r'(?:src|href)="([^"]+)"', page.text) if not link.startswith("data:")]
    for link in (urljoin(page.url, link) for link in (*links, "af.json", "smf.json")):
        assert link.startswith(server.url)
        assert server.get(link).status_code == 200
    assert not re.search(r'"\$ref":"[^#]', server.get("/docs/smf.json").text)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"workers": "many"}, "PFDF_WORKERS"),
        ({"bind": "8080"}, "PFDF_BIND: expected HOST:PORT"),
        ({"wait_replicas": "1"}, "PFDF_WAIT_REPLICAS needs PFDF_REDIS_URL"),
        ({"notify_mode": "loud"}, "PFDF_NOTIFY_MODE"),
        ({"caching_times": "nonsense"}, "PFDF_CACHING_TIMES"),
        ({"specs": "/no/such/folder"}, "/no/such/folder"),
        ({"config": "/no/such/file"}, "/no/such/file"),
        ({"data_dir": "/dev/null/x"}, "cannot use the data folder"),
        ({"redis_url": "mysql://u:hunter2@127.0.0.1"}, "PFDF_REDIS_URL"),
        ({"redis_url": "redis://:hunter2@127.0.0.1:{port}"}, "cannot use the store"),
    ],
)
def test_a_wrong_setting_gives_one_clear_line(tmp_path, settings, words):
    line = refusal(tmp_path, **{name: value.format(port=free_port()) for name, value in settings.items()})
    assert words in line
    assert "hunter2" not in line


@pytest.mark.parametrize(
    ("text", "words"),
    [("cashing_time = 5", "no setting named cashing_time"), ("workers = 0", "workers"), ("a b", "line 1")],
)
def test_a_wrong_config_file_is_named(tmp_path, text, words):
    (tmp_path / "pfdf.toml").write_text(text)
    line = refusal(tmp_path, "--config", tmp_path / "pfdf.toml")
    assert "pfdf.toml" in line
    assert words in line


def test_the_environment_wins_over_the_config_file(start, tmp_path):
    (tmp_path / "pfdf.toml").write_text("caching_time = 7\n[caching_times]\nb = 8\n", "utf-8-sig")
    server = start(config=tmp_path / "pfdf.toml", caching_time=9)
    server.provision(application("a"), application("b"))
    assert [server.fetch(key, "40")["cachingTimer"] for key in "ab"] == [9, 8]


def test_a_taken_port_and_a_taken_folder_are_refused(server, tmp_path):
    assert "Address already in use" in refusal(tmp_path, bind=server.settings["bind"])
    assert "already using" in refusal(server.settings["data_dir"])
    assert server.add()


def test_the_embedded_store_is_private_synced_and_ends_with_the_server(tmp_path):
    with Server(tmp_path / (" a long päth" * 10), SERVE) as server:
        path, store = server.store_socket, server.store()
        assert stat.S_IMODE(path.parent.stat().st_mode) == 0o700
        with redis.Redis(unix_socket_path=str(path)) as client:
            found = client.config_get("appendonly", "appendfsync", "port")
        assert found == {"appendonly": "yes", "appendfsync": "always", "port": "0"}
        assert server.stop(signal.SIGINT) == 0
        assert not command_line(store)


@pytest.mark.parametrize("victims", [(), ("supervisor",), ("supervisor", "store")])
def test_a_start_after_kill_9_has_every_acknowledged_write(start, victims):
    server = start(command=SERVE)
    key, _ = server.add()
    for pid in [getattr(server, victim)() for victim in victims]:
        os.kill(pid, signal.SIGKILL)
    server.restart(signal.SIGKILL)
    assert server.fetch(key)["pfds"] == [pfd()]


def test_a_graceful_stop_finishes_the_request_in_hand(start):
    server, body = start(command=SERVE), json.dumps(transaction(application("late"))).encode()
    head = (
        f"POST {AF}/af/transactions HTTP/1.1\r\nHost: x\r\nContent-Type: application/json\r\nExpect: 100-continue\r\n"
    )
    with socket.create_connection(("127.0.0.1", server.port), timeout=20) as connection:
        connection.sendall(f"{head}Content-Length: {len(body)}\r\n\r\n".encode())
        assert b" 100 " in connection.recv(1000)
        with closing(HTTPConnection("127.0.0.1", server.port, timeout=20)) as idle:
            idle.request("GET", "/healthz")
            idle.getresponse().read()
            server.process.send_signal(signal.SIGTERM)
            assert idle.sock.recv(1000) == b""  # The worker has begun to stop.
        assert select.select([connection], [], [], 0)[0] == []
        connection.sendall(body)
        assert connection.recv(1000).startswith(b"HTTP/1.1 201")
    assert server.stop() == 0


def test_plain_gunicorn_in_the_checkout_serves_with_its_usual_flags(stack, tmp_path):
    tls = Authority(tmp_path / "tls")
    server = Server(tmp_path, release="Rel-15", specs=reference_folder() / "Rel-15", bind="127.0.0.1:1")
    server.url = f"https://127.0.0.1:{server.port}"
    server.session.verify = str(tls.ca)
    flags = ["--bind", f"127.0.0.1:{server.port}", "--workers", "2", "--preload"]
    server.command = [*IN_THE_CHECKOUT, *PLAIN_GUNICORN, *flags, "--certfile", tls.cert, "--keyfile", tls.key]
    stack.enter_context(server)
    assert server.log.startswith(f"pfdf listens on {server.url} (HTTP/1.1 and HTTP/2; workers: 2;")
    _, link = server.add()
    assert link.startswith(server.url)
    server.expect(405, "POST", "/nnef-pfdmanagement/v1/applications/partialpull", [])  # Release 15 lacks it.


def test_gunicorn_without_the_configuration_says_what_to_type(tmp_path):
    command = [*PLAIN_GUNICORN, "--bind", f"127.0.0.1:{free_port()}", "--no-control-socket", "--log-level", "critical"]
    command.append("pfdf.gunicorn_conf:application()")
    done = subprocess.run(command, cwd=tmp_path, env=environment(), capture_output=True, text=True, timeout=90)
    assert done.returncode != 0
    assert done.stderr == "pfdf: run `gunicorn -c python:pfdf.gunicorn_conf`, and name no application\n"


@pytest.mark.parametrize("options", [[], ["--worker-class", "asgi"]])
def test_gunicorn_runs_it_directly(start, smf, options):
    server = start(command=[*IN_THE_CHECKOUT, *GUNICORN, *options])
    server.subscribe(smf.uri)
    key, _ = server.add(app_id="a b&c/d")
    assert smf.wait().body == [server.fetch(key)]
