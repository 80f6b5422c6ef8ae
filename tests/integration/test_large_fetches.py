"""Fetches whose answers are large enough to be sent in pieces."""

import pytest

from pfdf.web.transfers import LARGE_ANSWER_BYTES
from tests.support.server import SMF, pfd

URLS = ["x" * LARGE_ANSWER_BYTES]


@pytest.fixture
def large_id(server):
    application_id, location = server.add(pfd(urls=URLS))
    yield application_id
    server.expect(204, "DELETE", location)


def test_a_large_application_is_fetched_whole(server, large_id):
    answer = server.expect(200, "GET", f"{SMF}/applications/{large_id}")
    assert answer["pfds"][0]["urls"] == URLS


def test_a_large_list_for_an_smf_that_names_its_features_has_each_application(server, large_id):
    small_id, _ = server.add(pfd(urls=["small"]))
    answer = server.expect(200, "GET", f"{SMF}/applications?application-ids={large_id},{small_id}&supported-features=0")
    assert {item["applicationId"]: item["pfds"][0]["urls"] for item in answer} == {large_id: URLS, small_id: ["small"]}
