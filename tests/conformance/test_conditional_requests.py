"""ETag, If-Match and If-None-Match on both APIs (TS 29.500 clause 5.2.2.2, RFC 9110 section 13)."""

from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest

from tests.support.server import AF, SMF, Client, application, pfd, transaction, unique

WRITER_COUNT = 6
RACE_COUNT = 8


class Provisioned:
    """A new transaction of a new AF, with the links to it and to its first application."""

    def __init__(self, server, application_count=2):
        self.ids = [unique() for _ in range(application_count)]
        self.collection = f"{AF}/{unique('af')}/transactions"
        self.created = server.request("POST", self.collection, transaction(*map(application, self.ids)))
        self.transaction = self.created.headers["Location"]
        self.application = f"{self.transaction}/applications/{self.ids[0]}"
        self.fetch = f"{SMF}/applications/{self.ids[0]}"

    def body(self, resource, method, pfd_id):
        """The body of a write that gives the first application this PFD."""
        if method in ("GET", "DELETE"):
            return None
        changed = application(self.ids[0], pfd(pfd_id))
        if resource == "application":
            return changed
        return transaction(changed) if method == "PUT" else {"pfdDatas": {self.ids[0]: changed}}


@pytest.fixture
def provisioned(server):
    return Provisioned(server)


def tag_of(server, link):
    return server.get(link).headers["ETag"]


def refused_header(problem):
    (invalid_parameter,) = problem["invalidParams"]
    return invalid_parameter["param"]


@pytest.mark.parametrize("resource", ["transaction", "application", "fetch"])
def test_if_none_match_gives_304_until_the_resource_changes(server, provisioned, resource):
    link = getattr(provisioned, resource)
    tag = tag_of(server, link)
    server.expect(200, "PUT", provisioned.application, application(provisioned.ids[0]))  # This changes nothing.
    unchanged = server.get(link, headers={"If-None-Match": f'"other", {tag}'})
    assert (unchanged.status_code, unchanged.headers["ETag"], unchanged.content) == (304, tag, b"")

    server.expect(200, "PUT", provisioned.application, application(provisioned.ids[0], pfd("new")))
    changed = server.get(link, headers={"If-None-Match": tag})
    assert changed.status_code == 200
    assert changed.headers["ETag"] != tag
    server.expect(412, "GET", link, headers={"If-Match": tag})

    server.expect(204, "DELETE", provisioned.transaction)
    server.expect(404, "GET", link, headers={"If-None-Match": "*"})


@pytest.mark.parametrize("method", ["PUT", "PATCH", "DELETE"])
@pytest.mark.parametrize("resource", ["transaction", "application"])
def test_a_write_needs_the_present_tag_and_answers_with_the_next(server, provisioned, resource, method):
    link = getattr(provisioned, resource)
    body = provisioned.body(resource, method, "mine")
    old_tag = tag_of(server, link)
    server.expect(200, "PUT", provisioned.application, application(provisioned.ids[0], pfd("theirs")))
    tag = tag_of(server, link)

    for name, value in [("If-Match", old_tag), ("If-Match", f"W/{tag}"), ("If-None-Match", "*")]:
        problem = server.expect(412, method, link, body, headers={name: value})
        assert refused_header(problem) == f"header {name}"
    problem = server.expect(400, method, link, body, headers={"If-Match": tag.strip('"')})
    assert refused_header(problem) == "header If-Match"
    assert server.fetch(provisioned.ids[0])["pfds"] == [pfd("theirs")]

    answer = server.request(method, link, body, headers={"If-Match": tag})
    if method == "DELETE":
        assert answer.status_code == 204
        server.expect(404, method, link, headers={"If-Match": tag})
    else:
        assert answer.status_code == 200
        assert answer.headers["ETag"] == tag_of(server, link) != tag


def test_a_post_answers_with_the_tag_of_what_it_made_even_if_a_part_failed(server, provisioned):
    assert provisioned.created.headers["ETag"] == tag_of(server, provisioned.transaction)
    unusual = application(unique(), pfd("z"), {**pfd("a"), "dnProtocol": "TLS_SNI"}, allowedDelay=2**40)
    partly = server.request("POST", provisioned.collection, transaction(unusual, application(provisioned.ids[0])))
    assert "pfdReports" in partly.json()
    assert partly.headers["ETag"] == tag_of(server, partly.headers["Location"])


def test_an_applications_tag_ignores_its_neighbours_and_the_transactions_does_not(server, provisioned):
    application_tag = tag_of(server, provisioned.application)
    server.expect(204, "DELETE", f"{provisioned.transaction}/applications/{provisioned.ids[1]}")
    assert tag_of(server, provisioned.application) == application_tag
    assert tag_of(server, provisioned.transaction) != provisioned.created.headers["ETag"]


@pytest.mark.parametrize(("method", "status"), [("POST", 201), ("DELETE", 204)])
def test_the_collection_has_no_tag_so_only_a_star_matches_it(server, provisioned, method, status):
    body = transaction(application(unique())) if method == "POST" else None
    before = server.expect(200, "GET", provisioned.collection)
    for headers in ({"If-Match": provisioned.created.headers["ETag"]}, {"If-None-Match": "*"}):
        server.expect(412, method, provisioned.collection, body, headers=headers)
    server.expect(400, method, provisioned.collection, body, headers={"If-Match": "unquoted"})
    assert server.expect(200, "GET", provisioned.collection) == before
    server.expect(status, method, provisioned.collection, body, headers={"If-Match": "*"})


def test_smfs_that_get_different_answers_get_different_tags(server):
    app_id, _ = server.add({**pfd(), "dnProtocol": "TLS_SNI"})
    queries = ["", "?supported-features=0", "?supported-features=2", "?supported-features=10"] * 2
    answers = [server.get(f"{SMF}/applications/{app_id}{query}") for query in queries]
    assert len({answer.content for answer in answers}) == 4
    assert len({answer.headers["ETag"] for answer in answers}) == 4


def race(server, tag, writes):
    """Send writes, each a method, a link and a body, at the same moment and with the same If-Match."""
    all_ready = Barrier(len(writes))

    def send(write):
        client = Client(server.url)
        with client.session:
            client.get("/healthz")  # This opens the connection.
            all_ready.wait(20)
            return client.request(*write, headers={"If-Match": tag})

    with ThreadPoolExecutor(len(writes)) as threads:
        return list(threads.map(send, writes))


@pytest.mark.parametrize("resource", ["transaction", "application"])
def test_of_writers_with_the_same_tag_exactly_one_wins(server, resource):
    """The writers to the transaction each patch another application."""
    provisioned = Provisioned(server, WRITER_COUNT)
    link = getattr(provisioned, resource)
    for race_number in range(RACE_COUNT):
        writes = []
        for app_id in provisioned.ids:
            new_pfd = pfd(f"{app_id}-{race_number}")
            if resource == "transaction":
                writes.append(("PATCH", link, {"pfdDatas": {app_id: application(app_id, new_pfd)}}))
            else:
                writes.append(("PUT", link, application(provisioned.ids[0], new_pfd)))
        answers = race(server, tag_of(server, link), writes)
        assert sorted(answer.status_code for answer in answers) == [200] + [412] * (WRITER_COUNT - 1)
        (winner,) = (answer for answer in answers if answer.ok)
        assert server.expect(200, "GET", link) == winner.json()
