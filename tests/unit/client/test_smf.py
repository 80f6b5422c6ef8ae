"""The small SMF behind `pfdf watch`, against another maker's PFDF that lacks features or misbehaves."""

import asyncio
import socket
from urllib.parse import urlsplit

import pytest
import requests

from pfdf.client import smf as smf_module
from pfdf.client.catalogue import read_all, read_named
from pfdf.client.smf import Subscriber
from pfdf.errors import PfdfError, SetupError
from tests.support.certificates import Authority
from tests.support.listener import Listener
from tests.support.remotes import remote_at
from tests.support.server import SMF, free_port, pfd

VIDEO = {"applicationId": "video", "pfds": [pfd("old")]}
DELTA = {"applicationId": "video", "partialFlag": True, "pfds": [pfd("new")]}


class PlainPfdf(Listener):
    """A PFDF with no optional feature. A test changes `answers`, which has one for each method."""

    def __init__(self):
        super().__init__(lambda request: self.answers[request.method])
        self.answers = {
            "POST": (201, b"", {"Location": f"{self.url}{SMF}/subscriptions/1"}),
            "GET": (200, VIDEO),
            "DELETE": 204,
        }

    def notify_uris(self):
        return [request.body["notifyUri"] for request in self.recorded() if request.method == "POST"]


@pytest.fixture
def pfdf():
    with PlainPfdf() as running:
        yield running


def subscriber_of(remote, *application_ids, remark=print):
    return Subscriber(remote, list(application_ids), changed=lambda *_: None, remark=remark)


def subscribe_and(subscriber, action=lambda: None, listen=None, notify_root=None):
    """Subscribe, run `action` in a thread, unsubscribe, and return what `action` returned."""

    async def run():
        async with subscriber.listening(listen, notify_root):
            await subscriber.subscribe()
            return await asyncio.to_thread(action)

    return asyncio.run(run())


def notify(uri, body, **options):
    with requests.Session() as session:
        session.trust_env = False
        return session.post(uri, json=body, timeout=20, **options).status_code


def test_the_user_is_told_that_only_changes_will_show_without_an_immediate_report(pfdf):
    remarks = []
    subscribe_and(subscriber_of(remote_at(pfdf.url), remark=remarks.append))

    assert remarks == ["This PFDF lacks immRep, so only changes will show. Name applications to fetch them."]


def test_a_catalogue_that_cannot_be_listed_is_not_taken_for_empty(pfdf):
    pfdf.answers["GET"] = (404, {})
    with pytest.raises(PfdfError, match="cannot list its applications"):
        read_all(remote_at(pfdf.url), print)

    assert pfdf.recorded()[-1].method == "DELETE"


def test_a_subscription_without_a_location_is_an_error(pfdf):
    pfdf.answers["POST"] = (201, {})
    with pytest.raises(PfdfError, match="without a Location"):
        subscribe_and(subscriber_of(remote_at(pfdf.url)))


def test_a_subscription_that_cannot_be_ended_is_named(pfdf):
    pfdf.answers["DELETE"] = (500, {"detail": "Broken."})
    with pytest.raises(PfdfError, match=rf"subscription {pfdf.url}{SMF}/subscriptions/1 remains: .* 500: Broken"):
        subscribe_and(subscriber_of(remote_at(pfdf.url)))


def test_a_subscription_that_cannot_be_checked_is_replaced_and_the_old_one_is_not_heard(pfdf, monkeypatch):
    monkeypatch.setattr(smf_module, "_CHECK_INTERVAL_SECONDS", 0)
    monkeypatch.setattr(smf_module, "_RESUBSCRIBE_INTERVAL_SECONDS", 0)
    subscriber = subscriber_of(remote_at(pfdf.url), "video")

    async def run():
        async with subscriber.listening(None, None):
            staying = asyncio.create_task(subscriber.stay_subscribed())
            await asyncio.to_thread(pfdf.wait, 5)
            staying.cancel()
            return await asyncio.to_thread(notify, pfdf.notify_uris()[0], [VIDEO])

    assert asyncio.run(run()) == 404
    assert [request.method for request in pfdf.recorded()[:5]] == ["POST", "GET", "DELETE", "POST", "GET"]


@pytest.mark.parametrize(
    ("answer", "expected"),
    [
        ((404, {}), {}),
        ((200, [{"applicationId": "other", "pfds": [pfd()]}]), {}),
        ((200, ["junk", VIDEO]), {"video": {"old": pfd("old")}}),
    ],
)
def test_a_fetch_yields_only_the_application_that_was_asked_for(pfdf, answer, expected):
    pfdf.answers["GET"] = answer

    assert read_named(remote_at(pfdf.url), ["video"], scp=None) == expected


def test_a_web_page_is_not_taken_for_a_removal(pfdf):
    pfdf.answers["GET"] = (200, b"<html>")
    with pytest.raises(PfdfError, match="something other than PFDs"):
        read_named(remote_at(pfdf.url), ["video"], scp=None)


def test_a_malformed_notification_gets_400_and_changes_nothing(pfdf):
    subscriber = subscriber_of(remote_at(pfdf.url), "video")
    bodies = [None, 7, [{}], [{"applicationId": "video", "pfds": ["junk"]}]]

    assert subscribe_and(subscriber, lambda: {notify(pfdf.notify_uris()[0], body) for body in bodies}) == {400}
    assert subscriber.pfds_by_application == {"video": {"old": pfd("old")}}


@pytest.mark.parametrize(
    ("fetched", "status", "expected"), [((200, VIDEO), 204, {"video": {"old": pfd("old")}}), ((500, {}), 500, {})]
)
def test_a_delta_for_an_unknown_application_is_replaced_by_a_fetch(pfdf, fetched, status, expected):
    pfdf.answers["GET"] = fetched
    subscriber = subscriber_of(remote_at(pfdf.url))

    assert subscribe_and(subscriber, lambda: notify(pfdf.notify_uris()[0], [DELTA])) == status
    assert subscriber.pfds_by_application == expected


def test_an_https_notify_root_is_served_with_the_clients_certificate(pfdf, tmp_path):
    authority = Authority(tmp_path / "tls")
    subscriber = subscriber_of(remote_at(pfdf.url, cert=authority.cert, key=authority.key))
    address = f"127.0.0.1:{free_port()}"

    def send():
        return notify(pfdf.notify_uris()[0], [VIDEO], verify=str(authority.ca))

    assert subscribe_and(subscriber, send, address, f"https://{address}/") == 204
    assert urlsplit(pfdf.notify_uris()[0]).scheme == "https"
    assert list(subscriber.pfds_by_application) == ["video"]


def test_a_bad_scp_or_a_taken_port_names_its_option(pfdf):
    with pytest.raises(SetupError, match=r"^--scp: expected an http or https URL"):
        read_named(remote_at(pfdf.url), [], scp="127.0.0.1:7777")
    with pytest.raises(SetupError, match=r"^--listen: Address already in use"):
        subscribe_and(subscriber_of(remote_at(pfdf.url)), listen=f"127.0.0.1:{pfdf.port}")


def test_a_pfdf_whose_name_is_unknown_is_reported_as_unreachable(monkeypatch):
    def fail(*_, **__):
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")

    monkeypatch.setattr(socket, "getaddrinfo", fail)
    with pytest.raises(PfdfError, match=r"pfdf\.invalid.*Name or service not known"):
        subscribe_and(subscriber_of(remote_at("pfdf.invalid")))
