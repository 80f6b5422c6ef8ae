"""What TS 29.500 asks of a server besides its operations: codings, errors' origin, and the API root's path."""

import gzip
import json
import shutil
import socket

import h2.connection
import h2.events
import pytest
from websockets.sync.client import connect

from tests.support.checkout import ROOT
from tests.support.server import AF, SMF, application, megabytes, pfd, transaction, unique

CREATE, GZIP = f"{AF}/af/transactions", {"Content-Encoding": "gzip"}


@pytest.mark.parametrize("size", [1, 3_000_000])
@pytest.mark.parametrize("members", [1, 3])
def test_a_gzip_body_is_taken(server, size, members):
    data = application(key := unique(), pfd(urls=["x" * size]))
    text = json.dumps(transaction(data)).encode()
    packed = b"".join(
        gzip.compress(text[len(text) * n // members : len(text) * (n + 1) // members]) for n in range(members)
    )
    created = server.expect(201, "POST", CREATE, packed, headers=GZIP)
    assert server.held([key]) == {key: data["pfds"]}
    server.expect(204, "DELETE", created["self"])


@pytest.mark.parametrize(
    ("damage", "status"),
    [
        (gzip.decompress, 400),
        (lambda packed: packed[:-3], 400),
        (lambda packed: packed[:-8] + bytes(8), 400),
        (lambda packed: packed + b"more", 400),
        (lambda _: b"", 400),
        (lambda _: gzip.compress(b"[" * 33), 400),
        (lambda packed: gzip.compress(b" " * 16_000_000) + packed, 413),
    ],
    ids=["not gzip", "cut off", "a wrong checksum", "rubbish behind", "empty", "too deep", "too large"],
)
def test_a_faulty_gzip_body_is_refused_and_nothing_stored(server, damage, status):
    packed = gzip.compress(json.dumps(transaction(application(key := unique()))).encode())
    server.expect(status, "POST", CREATE, damage(packed), headers=GZIP)
    assert server.fetch(key) is None


def test_unpacking_stops_at_the_limit(start):
    server = start()
    before = megabytes(server.workers()[0], "VmHWM")
    server.expect(413, "POST", CREATE, gzip.compress(b" " * 10_000_000) * 100, headers=GZIP)
    assert megabytes(server.workers()[0], "VmHWM") - before < 100


@pytest.mark.parametrize("coding", ["br", "deflate", "gzip, gzip"])
def test_another_coding_is_415_with_the_one_that_we_take(server, coding):
    answer = server.request("POST", f"{SMF}/subscriptions", {}, headers={"Content-Encoding": coding})
    assert (answer.status_code, answer.headers["Accept-Encoding"]) == (415, "gzip")
    assert "Accept-Encoding" not in server.request("POST", CREATE, {}, headers={"Content-Type": "text/plain"}).headers


@pytest.mark.parametrize("path", ["/nnef-pfdmanagement/v2/applications/a", "/3gpp-pfd-management/v10/af/transactions"])
def test_an_unknown_version_is_invalid_api(server, path):
    assert server.expect(400, "GET", path)["cause"] == "INVALID_API"


def test_errors_toward_smfs_name_their_origin(server):
    origin = f"NEF-{server.status()['instanceId']}"
    for method, path in (
        ("GET", "/v1/applications/none"),
        ("POST", "/v1/subscriptions"),
        ("PUT", "/v1/applications"),
        ("GET", "/v2/x"),
    ):
        assert server.request(method, f"/nnef-pfdmanagement{path}", {}).headers["Server"] == origin
    assert "NEF" not in server.get(f"{AF}/af/transactions/none").headers.get("Server", "")


def test_expect_gets_its_100_over_http1_and_a_body_is_taken_without_one_over_http2(server, stack):
    body = json.dumps(transaction(application(unique()))).encode()
    first, second = (stack.enter_context(socket.create_connection(("127.0.0.1", server.port), 20)) for _ in range(2))
    head = f"POST {CREATE} HTTP/1.1\r\nHost: x\r\nContent-Type: application/json\r\nContent-Length: 9\r\n"
    first.sendall(f"{head}Expect: 100-continue\r\n\r\n".encode())
    assert first.recv(100).startswith(b"HTTP/1.1 100 ")
    http, events = h2.connection.H2Connection(), []
    http.initiate_connection()
    headers = {":method": "POST", ":path": CREATE, ":scheme": "http", ":authority": "x"}
    http.send_headers(1, [*headers.items(), ("content-type", "application/json"), ("expect", "100-continue")])
    http.send_data(1, body, end_stream=True)
    second.sendall(http.data_to_send())
    while not (answers := [each for each in events if isinstance(each, h2.events.ResponseReceived)]):
        events += http.receive_data(second.recv(65536))
    assert dict(answers[0].headers)[b":status"] == b"201"


@pytest.mark.parametrize("prefix", ["/edge/a%20b", "/nnef-pfdmanagement"])
def test_the_path_of_the_api_root_is_served_as_well_as_the_bare_one(start, smf, prefix):
    server = start(release=None)
    server.restart(api_root=server.url + prefix)
    members = {"supportedFeatures": "C", "websockNotifConfig": {"requestWebsocketUri": True}}
    created = server.expect(201, "POST", prefix + CREATE, transaction(application("a"), **members))
    assert created["self"].startswith(server.url + prefix + AF)
    assert server.expect(200, "GET", created["self"]) == created
    assert server.expect(200, "GET", f"{prefix}{SMF}/applications/a") == server.fetch("a")
    server.expect(204, "DELETE", server.subscribe(smf.uri))
    with connect(created["websockNotifConfig"]["websocketUri"], proxy=None) as websocket:
        assert websocket.ping().wait(20)
    assert all(server.get(prefix + page).ok for page in ("/readyz", "/docs/", "/console/", "/metrics"))
    server.expect(404, "GET", f"{prefix}x{SMF}/applications/a")


def test_specs_whose_references_are_urls_use_the_files_in_the_folder(start, tmp_path):
    folder = shutil.copytree(ROOT / "specs", tmp_path / "specs")
    for file in folder.glob("TS*"):
        file.write_text(file.read_text().replace("'TS29", "'https://specs.invalid/rep/-/raw/REL-19/TS29"))
    assert "specs.invalid" in (folder / "TS29551_Nnef_PFDmanagement.yaml").read_text()
    server = start(specs=folder)
    assert server.fetch(server.add()[0])
    server.expect(400, "POST", f"{SMF}/subscriptions", {"notifyUri": 1, "supportedFeatures": "0"})
