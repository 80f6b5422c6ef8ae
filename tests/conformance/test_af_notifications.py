"""What AFs are told: failure reports and test notifications, by POST and over a WebSocket."""

import json
import signal

import pytest
import redis
from websockets.exceptions import ConnectionClosedOK, InvalidStatus
from websockets.sync.client import connect

from tests.support.parties import Af, Smf, check_af_message
from tests.support.server import Server, application, eventually, pfd, transaction, unique

TAI = {"plmnId": {"mcc": "001", "mnc": "01"}, "tac": "0001"}
LOCATIONS = {
    "north": {"dnais": ["n"], "locationArea5G": {"nwAreaInfo": {"tais": [TAI]}}},
    "south": {"dnais": ["s", "n"]},
}
SOCKET = {"supportedFeatures": "E", "websockNotifConfig": {"requestWebsocketUri": True}}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    settings = {"smf_locations": LOCATIONS, "notify_timeout": 1, "default_allowed_delay": 1, "workers": 2}
    with Server(tmp_path_factory.mktemp("reports"), **settings) as running:
        eventually(running.delivers)  # The election must not use up the first test's allowed delay.
        yield running


@pytest.fixture
def af(stack):
    return stack.enter_context(Af())


def out_of_room(request):
    failed = [entry["applicationId"] for entry in request.body]
    return 200, [{"applicationId": failed, "pfdError": {"cause": "INSUFFICIENT_RESOURCE"}}]


def receive(socket):
    head, _, body = socket.recv(20).partition(b"\r\n\r\n")
    sequence, *rest = head.decode().split("\r\n")
    assert rest == ["Content-Type: application/json", f"Content-Length: {len(body)}"]
    check_af_message(json.loads(body))
    return int(sequence.removeprefix("3GPP-WS-Notif-Seq: ")), json.loads(body)


def acknowledge(socket, sequence):
    socket.send(b"3GPP-WS-Notif-Seq: %d\r\n204 No Content\r\n\r\n" % sequence)


@pytest.mark.parametrize(
    ("behaviours", "code"),
    [
        ([lambda _: None, lambda _: 503], "PARTIAL_FAILURE"),
        ([out_of_room, lambda _: 503], "MALFUNCTION"),
        ([out_of_room, lambda _: (500, {"cause": "INSUFFICIENT_RESOURCES"})], "RESOURCE_LIMITATION"),
    ],
)
def test_the_report_says_how_many_smfs_lack_the_change_and_why(server, subscribe, stack, af, behaviours, code):
    keys = [unique(), unique()]
    for behave in behaviours:
        subscribe(stack.enter_context(Smf(behave)).uri, *keys, headers={"User-Agent": "SMF-north"})
    server.provision(
        *(application(k, allowedDelay=2) for k in keys), supportedFeatures="2", notificationDestination=af.url
    )
    assert af.wait().body == [{"externalAppIds": keys, "failureCode": code}]


def test_failure_location_joins_the_areas_of_the_smfs_that_failed(server, subscribe, af):
    key = unique()
    for name in ("north", "south", "unknown"):
        subscribe(Smf().uri, key, headers={"User-Agent": f"SMF-{name}"})
    server.provision(application(key), supportedFeatures="12", notificationDestination=af.url)
    assert af.wait().body[0]["locationArea"] == {**LOCATIONS["north"], "dnais": ["n", "s"]}


def test_no_report_without_a_failure_or_without_the_feature(server, subscribe, smf, af):
    delivered, unheard, unagreed, last = (unique() for _ in range(4))
    subscribe(smf.uri, delivered)
    subscribe(Smf().uri, unagreed, last)
    for key, features, delay in ((delivered, "2", 2), (unheard, "2", 0), (unagreed, "79", 0), (last, "2", 3)):
        server.provision(
            application(key, allowedDelay=delay), supportedFeatures=features, notificationDestination=af.url
        )
    assert af.wait().body[0]["externalAppIds"] == [last]


def test_a_report_survives_a_restart_and_an_absent_af(start, stack):
    server, af, key = start(), Af(), unique()
    server.subscribe(Smf().uri)
    server.provision(application(key, allowedDelay=1), supportedFeatures="2", notificationDestination=af.url)
    server.restart(signal.SIGKILL)
    eventually(lambda: "the AF of transaction" in server.log)
    server.restart(signal.SIGKILL)
    assert stack.enter_context(af).wait().body == [{"externalAppIds": [key], "failureCode": "MALFUNCTION"}]


def test_distant_deadlines_do_not_pile_up(start, smf, af):
    server, members = start(), {"supportedFeatures": "2", "notificationDestination": af.url}
    server.subscribe(smf.uri)
    server.subscribe(Smf().uri, "lacking", "ended")
    for key in ("delivered", "lacking", "ended"):
        link = server.provision(application(key, allowedDelay=10**9), **members)["self"]
    server.expect(204, "DELETE", link)
    with redis.Redis(unix_socket_path=str(server.store_socket)) as client:
        eventually(
            lambda: [b"lacking" in r for _, r in client.hscan_iter("{pfdf}:records", "d:*") if b"{" in r] == [True]
        )
    assert server.status()["pendingReports"] == 0  # A report stays pending until the AF has it.
    assert not af.received


def test_a_message_that_is_never_taken_is_dropped_in_the_end(start):
    server = start(report_retention=0.5)
    server.provision(
        application("a"), supportedFeatures="A", notificationDestination=Af().url, requestTestNotification=True
    )
    eventually(lambda: "dropped message" in server.log)


def test_a_test_notification_comes_as_soon_as_there_is_a_channel(server, af):
    link = server.provision(application(unique()), supportedFeatures="A", requestTestNotification=True)["self"]
    server.expect(200, "PATCH", link, {"notificationDestination": f"{af.url}/here"})
    assert (af.wait().target, af.wait().body) == ("/here", {"subscription": link})
    assert "notificationDestination" not in server.expect(200, "PATCH", link, {"notificationDestination": None})


@pytest.mark.parametrize("status", [307, 308])
def test_an_af_may_redirect(start, af, stack, status):
    server = start()
    old = stack.enter_context(Af(lambda _: (status, b"", {"Location": af.url})))
    members = {"supportedFeatures": "A", "notificationDestination": old.url, "requestTestNotification": True}
    link = server.provision(application(unique()), **members)["self"]
    assert af.wait().body == {"subscription": link}
    eventually(lambda: server.status()["pendingReports"] == 0)  # Until then, no redirect need have had its effect.
    expected = af.url if status == 308 else old.url
    eventually(lambda: server.expect(200, "GET", link)["notificationDestination"] == expected)


def test_a_websocket_gets_each_message_until_it_acknowledges_it(server, subscribe):
    key = unique()
    subscribe(Smf().uri, key)
    body = server.provision(application(key), requestTestNotification=True, **SOCKET)
    uri, report = body["websockNotifConfig"]["websocketUri"], [{"externalAppIds": [key], "failureCode": "MALFUNCTION"}]
    with connect(uri, proxy=None) as socket:
        assert receive(socket) == (1, {"subscription": body["self"]})
        socket.send("nonsense")
        acknowledge(socket, 2)
        assert receive(socket) == (1, {"subscription": body["self"]})
        acknowledge(socket, 1)
        assert next(message for message in iter(lambda: receive(socket), None) if message[0] > 1) == (2, report)
    with connect(uri, proxy=None) as socket:
        assert receive(socket) == (2, report)
        server.expect(204, "DELETE", body["self"])
        with pytest.raises(ConnectionClosedOK):
            while True:
                receive(socket)


def test_a_report_reaches_a_websocket_on_another_node(start):
    first = start()
    first.subscribe(Smf().uri)
    second = start(redis_url=f"unix://{first.store_socket}")
    body = second.provision(application("a", allowedDelay=0), **SOCKET)
    with connect(body["websockNotifConfig"]["websocketUri"], proxy=None) as socket:
        assert receive(socket)[1] == [{"externalAppIds": ["a"], "failureCode": "MALFUNCTION"}]


def test_the_websocket_uri_cannot_be_guessed_or_asked_for_twice(server):
    key = unique()
    body = server.provision(application(key), **SOCKET)
    config = body["websockNotifConfig"]
    root, _, secret = config["websocketUri"].rpartition("/")
    assert len(secret) >= 43
    for wrong in (f"{root}/{secret[:-1]}", f"{root}/", root, f"{root}/%C3%A9"):
        with pytest.raises(InvalidStatus):
            connect(wrong, proxy=None)
    server.expect(403, "PUT", body["self"], transaction(application(key, pfd("new")), **SOCKET))
    assert server.expect(200, "PUT", body["self"], body)["websockNotifConfig"] == config
    assert "websockNotifConfig" not in server.provision(application(unique()), **{**SOCKET, "supportedFeatures": "7B"})
