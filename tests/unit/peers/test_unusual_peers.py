"""Peers that fail, or answer in unusual ways. They are models, and nothing connects."""

import asyncio
import socket

import pytest

from pfdf.errors import Unreachable
from pfdf.outbound.messages import Answer
from pfdf.peers.discovery import best_udr_root
from pfdf.peers.presence import endpoint_of
from pfdf.peers.remote_resource import RemoteResource

COLLECTION = "http://127.0.0.1/subscriptions"


class Notes(dict):
    """Stands for the store, of which a RemoteResource uses only the notes."""

    read_note = dict.get
    set_note = dict.__setitem__

    def take_note(self, name):
        return self.pop(name, None)


class ModelPeer:
    """Records the calls, and gives each the same answer. Without an answer, it is unreachable."""

    def __init__(self, answer=None):
        self.answer = answer
        self.calls = []

    async def call(self, method, uri, *_body, **_options):
        self.calls.append(f"{method} {uri}")
        if self.answer is None:
            raise Unreachable("connection refused")
        return self.answer


def test_a_resource_that_could_not_be_deleted_is_remembered():
    notes = Notes(uri=f"{COLLECTION}/1")
    with pytest.raises(Unreachable):
        asyncio.run(RemoteResource(notes, ModelPeer(), "uri", 60).delete())
    assert notes == {"uri": f"{COLLECTION}/1"}


def test_a_resource_at_a_former_peer_is_forgotten_even_if_that_peer_is_gone():
    notes = Notes(uri="http://127.0.0.1/former/1")
    peer = ModelPeer()
    assert not asyncio.run(RemoteResource(notes, peer, "uri", 60).refresh(COLLECTION, {}))
    assert peer.calls == ["DELETE http://127.0.0.1/former/1"]
    assert not notes


def test_a_creation_without_a_location_is_a_failure():
    notes = Notes()
    with pytest.raises(Unreachable, match="201 without a Location"):
        asyncio.run(RemoteResource(notes, ModelPeer(Answer(201, b"", None)), "uri", 60).create(COLLECTION, {}))
    assert not notes


def test_a_udrs_api_prefix_may_be_its_whole_root():
    service = {"serviceName": "nudr-dr", "scheme": "http", "apiPrefix": "http://127.0.0.4:8000"}
    assert best_udr_root({"nfInstances": [{"nfInstanceId": "udr", "nfServices": [service]}]}) == "http://127.0.0.4:8000"


def test_our_name_is_announced_as_its_address_if_it_has_no_dot():
    assert endpoint_of("http://localhost:8080") == endpoint_of("http://127.0.0.1:8080")


def test_our_name_without_a_dot_must_resolve(monkeypatch):
    def fail(_host):
        raise socket.gaierror

    monkeypatch.setattr(socket, "gethostbyname", fail)
    with pytest.raises(Unreachable, match="our own name pfdf does not resolve"):
        endpoint_of("http://pfdf:8080")
