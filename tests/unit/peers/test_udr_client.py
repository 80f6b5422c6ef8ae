"""Unusual answers of a UDR. The HTTP client is a model, and nothing connects."""

import asyncio
from unittest.mock import AsyncMock, Mock

import pytest

from pfdf.domain.application import Application
from pfdf.errors import Unreachable
from pfdf.outbound.messages import Answer
from pfdf.peers.udr import UdrClient
from pfdf.settings import Settings

PFDS = {"p": {"pfdId": "p", "urls": ["a"]}}


def udr_that_answers(*answers):
    udr = UdrClient(Mock(settings=Settings(udr_url="http://127.0.0.1:1")))
    udr.peer.call = AsyncMock(side_effect=answers)
    return udr


@pytest.mark.parametrize("application_id", [".", ".."])
def test_an_id_that_is_a_step_in_a_path_is_never_sent(application_id):
    udr = udr_that_answers()
    assert asyncio.run(udr.write(Application(application_id, PFDS))).objection == "the id cannot be part of a URI"
    assert asyncio.run(udr.write(Application(application_id))).objection is None
    udr.peer.call.assert_not_called()


def test_a_removal_that_gets_431_is_not_taken_for_done():
    """The cause may be our token and not the id, and then the UDR still has the application."""
    udr = udr_that_answers(Answer(431, b"", None))
    assert asyncio.run(udr.write(Application("video"))).objection == "it answered 431"


def test_the_other_version_is_tried_if_the_udr_says_that_it_has_no_such_api():
    no_such_api = Answer(400, b'{"cause": "INVALID_API"}', None)
    udr = udr_that_answers(no_such_api, Answer(204, b"", None))
    assert asyncio.run(udr.write(Application("video", PFDS))).objection is None
    assert "/nudr-dr/v1/" in udr.peer.call.call_args.args[1]


@pytest.mark.parametrize(
    ("answer", "message"), [(Answer(400, b"", None), "400"), (Answer(200, b'{"a": 1}', None), "other than an array")]
)
def test_a_bad_answer_is_not_taken_for_an_empty_udr(answer, message):
    with pytest.raises(Unreachable, match=message):
        asyncio.run(udr_that_answers(answer).read_all())
