"""Requests that take several tries. Each try is played by a model, and nothing connects."""

import asyncio

import pytest

from pfdf.domain.callbacks import CallbackRule
from pfdf.errors import NoAnswer, Unreachable
from pfdf.outbound.http import ConnectError, HttpClient
from pfdf.outbound.messages import Answer, Request
from pfdf.outbound.targets import Resolver

TAKEN = Answer(204, b"", None)


def connection_failure(error):
    error.__cause__ = ConnectError("the connection failed", {"causes": None})
    return error


@pytest.fixture
def send(monkeypatch):
    """Sends to a name with two addresses. Each try ends with the next of the given answers and errors."""
    monkeypatch.setattr("pfdf.outbound.targets._addresses_of", lambda _host: ["127.0.0.1", "127.0.0.2"])

    def send_with(*endings):
        remaining = list(endings)

        async def try_once(*_arguments):
            ending = remaining.pop(0)
            if isinstance(ending, Exception):
                raise ending
            return ending

        client = HttpClient(Resolver(CallbackRule(private=True)), 20, lambda builder: builder)
        monkeypatch.setattr(client, "_try_versions", try_once)
        return asyncio.run(client.send(Request("POST", "http://smf.example/notify", b"[]", {})))

    return send_with


def test_the_next_address_is_tried_after_a_refused_connection(send):
    assert send(connection_failure(Unreachable("refused")), TAKEN) == TAKEN


def test_an_answer_after_a_try_that_may_have_arrived_says_so(send):
    assert send(connection_failure(NoAnswer("broken")), TAKEN).repeated


def test_a_refusal_after_a_try_that_may_have_arrived_counts_as_no_answer(send):
    with pytest.raises(NoAnswer):
        send(connection_failure(NoAnswer("broken")), connection_failure(Unreachable("refused")))


def test_a_fourth_redirect_is_not_followed(send):
    redirects = [Answer(308, b"", f"http://smf.example/{number}") for number in range(4)]
    assert send(*redirects[:3], TAKEN).moved_to == "http://smf.example/2"
    with pytest.raises(Unreachable, match="redirects too often"):
        send(*redirects, TAKEN)
