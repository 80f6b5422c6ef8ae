"""`examples/smf.py` holds the right PFDs, also across its own restart, and leaves no subscription behind."""

import json
import socket
import subprocess
import sys
from contextlib import closing, suppress
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest

from tests.support.checkout import ROOT
from tests.support.listener import Listener
from tests.support.server import application, environment, eventually, free_port, pfd, unique


class ExampleSmf:
    """The example program, which keeps its file and its port from one start to the next."""

    def __init__(self, folder):
        self.file = folder / "pfds.json"
        self.port = free_port()
        self.process = None

    def start(self, url, *application_ids):
        command = [sys.executable, ROOT / "examples/smf.py", self.file, str(self.port), *application_ids]
        self.process = subprocess.Popen(command, env=environment(url=url))

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.terminate()
        return self.process.wait(60)

    def held(self):
        return json.loads(self.file.read_text()) if self.file.exists() else {}

    def is_listening(self):
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.port)):
            return True
        return False

    def subscription_ids(self, server):
        subscribers = server.status()["subscribers"]
        return [subscriber["id"] for subscriber in subscribers if f":{self.port}/" in json.dumps(subscriber)]


@pytest.fixture
def example(tmp_path):
    smf = ExampleSmf(tmp_path)
    yield smf
    smf.kill()


def test_it_follows_changes_catches_up_after_a_crash_and_unsubscribes(server, example):
    ids = changed, removed, added = unique("a, b/c"), unique(), unique()
    _, changed_link = server.add(pfd("p"), pfd("q"), app_id=changed)
    _, removed_link = server.add(app_id=removed)

    def wait_until_right():
        eventually(lambda: example.held() == server.held(ids), 60, example.held)

    example.start(server.url, *ids)
    wait_until_right()
    for patch in ({"r": pfd("r")}, {"p": None, "s": pfd("s")}):  # A whole list, and then a partial update
        server.expect(200, "PATCH", changed_link, {"pfds": patch})
        wait_until_right()

    (crashed_subscription,) = example.subscription_ids(server)
    example.kill()
    server.expect(200, "PUT", changed_link, application(changed, pfd("t")))
    server.expect(204, "DELETE", removed_link)
    _, added_link = server.add(app_id=added)
    example.start(server.url, *ids)
    wait_until_right()
    assert example.held() == {changed: {"t": pfd("t")}, added: {"p": pfd()}}

    server.expect(204, "DELETE", added_link)
    wait_until_right()
    eventually(lambda: crashed_subscription not in example.subscription_ids(server), 90)
    assert len(example.subscription_ids(server)) == 1
    assert example.stop() == 0
    assert example.subscription_ids(server) == []


def test_a_notification_that_overtakes_the_fetch_is_not_lost(stack, example):
    """A stand-in PFDF notifies of a new version, and only then answers the Fetch with the old one."""
    notifier = stack.enter_context(closing(HTTPConnection("127.0.0.1", example.port, timeout=60)))

    def answer(request):
        if request.method == "POST":
            return 201, request.body, {"Location": f"{pfdf.url}/subscription"}
        eventually(example.is_listening)
        notify_path = urlsplit(pfdf.received[0].body["notifyUri"]).path
        notifier.request("POST", notify_path, json.dumps([{"applicationId": "a", "pfds": [pfd("new")]}]))
        with closing(HTTPConnection("127.0.0.1", example.port, timeout=60)) as later:
            later.request("POST", "/another-run", "[]")
            assert later.getresponse().status == 404  # By now the SMF has seen the notification too.
        return 200, [{"applicationId": "a", "pfds": [pfd("old")]}]

    pfdf = stack.enter_context(Listener(answer, speaks=["2"]))
    example.start(pfdf.url, "a")
    assert pfdf.wait(2, within=60).method == "GET"
    assert notifier.getresponse().status == 204
    assert example.held() == {"a": {"new": pfd("new")}}


def test_a_failed_fetch_removes_nothing_and_leaves_no_subscription(stack, example):
    def answer(request):
        subscribed = 201, {}, {"Location": f"{pfdf.url}/subscription"}
        return {"POST": subscribed, "GET": (503, {"status": 503}), "DELETE": 204}[request.method]

    pfdf = stack.enter_context(Listener(answer, speaks=["2"]))
    example.file.write_text(json.dumps({"a": {"p": pfd()}}))
    example.start(pfdf.url, "a")
    assert example.process.wait(60) == 1
    assert [request.method for request in pfdf.recorded()] == ["POST", "GET", "DELETE"]
    assert example.held() == {"a": {"p": pfd()}}
