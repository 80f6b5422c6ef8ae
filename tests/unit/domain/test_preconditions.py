"""How If-Match and If-None-Match are read and judged (RFC 9110 section 13), and what an entity tag covers."""

from dataclasses import replace

import pytest

from pfdf.domain.application import Application, Owner, Stamp
from pfdf.domain.entity_tags import application_tag, fetch_tag, transaction_tag
from pfdf.domain.features import AfFeature, SmfFeature
from pfdf.domain.fetching import View
from pfdf.domain.headers.request import read_preconditions
from pfdf.domain.provisioning import StoredState
from pfdf.domain.transaction import Transaction
from pfdf.errors import BadRequest, Problem

TRANSACTION = Transaction("t", "af", size=1)
OWNER = Owner("af", "t", "video")
VIDEO = Application("video").provision({"p": {"pfdId": "p", "urls": ["a"]}}, OWNER, Stamp("af"))


def status_of_read(if_match, if_none_match, present_tag):
    try:
        return 304 if read_preconditions(if_match, if_none_match).is_not_modified(present_tag) else 200
    except Problem as problem:
        return problem.status


@pytest.mark.parametrize(
    ("if_match", "if_none_match", "present_tag", "status"),
    [
        (None, None, '"a"', 200),
        ('"a"', None, '"a"', 200),
        ('"b" , ,"a"', None, '"a"', 200),
        ("*", None, 'W/"a"', 200),
        ('"b"', None, '"a"', 412),
        ('"b,a"', None, '"a"', 412),
        ('"*"', None, '"a"', 412),
        ('W/"a"', None, '"a"', 412),
        ('W/"a"', None, 'W/"a"', 412),
        ('"a"', None, 'W/"a"', 412),
        (None, '"b"', '"a"', 200),
        (None, '"b", "a"', '"a"', 304),
        (None, 'W/"a"', '"a"', 304),
        (None, '"a"', 'W/"a"', 304),
        (None, 'W/"a"', 'W/"a"', 304),
        (None, "*", '"a"', 304),
        ('"b"', '"a"', '"a"', 412),
        ('"a"', '"a"', '"a"', 304),
    ],
)
def test_if_match_compares_strongly_and_first_and_if_none_match_weakly(if_match, if_none_match, present_tag, status):
    assert status_of_read(if_match, if_none_match, present_tag) == status


@pytest.mark.parametrize("value", ["", ",", "a", '"a', '"a b"', 'w/"a"', '*, "a"', '"a"x', '"a"; q=1', '"\x00"'])
def test_a_malformed_value_is_refused_by_its_headers_name(value):
    with pytest.raises(BadRequest, match="header If-Match:"):
        read_preconditions(value, None)
    with pytest.raises(BadRequest, match="header If-None-Match:"):
        read_preconditions(None, value)


def test_neither_bookkeeping_nor_an_nwdaf_changes_the_tags_that_an_af_sees():
    suggestion = {"n": {"pfdId": "n", "urls": ["n"], "sourceNfType": "NWDAF"}}
    later = replace(VIDEO.suggest(suggestion, Stamp("nwdaf")), revisions=(5, 7), edited=7)
    with_queued_report = replace(TRANSACTION, sequence=3)
    assert application_tag(later) == application_tag(VIDEO)
    first_tag = transaction_tag(StoredState(TRANSACTION, {"video": VIDEO}))
    assert transaction_tag(StoredState(with_queued_report, {"video": later})) == first_tag


def test_all_that_an_af_writes_changes_its_transactions_tag_even_at_the_same_revision():
    transactions = [
        TRANSACTION,
        replace(TRANSACTION, features=AfFeature.DomainNameProtocol),
        replace(TRANSACTION, destination="http://af.example"),
        replace(TRANSACTION, test_requested=False),
        replace(TRANSACTION, socket_secret="s"),
    ]
    applications = [
        VIDEO,
        replace(VIDEO, pfds={"p": {"pfdId": "p", "urls": ["b"]}}),
        replace(VIDEO, owner=OWNER._replace(allowed_delay=5)),
    ]
    states = [StoredState(transaction, {"video": video}) for transaction in transactions for video in applications]
    assert len(set(map(transaction_tag, states))) == len(states)


def test_a_fetch_tag_is_weak_only_if_the_answer_has_a_moving_date():
    plain = View(frozenset())
    with_timer = View(frozenset(), SmfFeature.CachingTimer)
    assert fetch_tag("digest", 1, plain, caching_time=60).startswith('W/"')
    assert fetch_tag("digest", 1, plain, caching_time=None).startswith('"')
    assert fetch_tag("digest", 1, with_timer, caching_time=60).startswith('"')
    assert fetch_tag("digest", 1, with_timer, caching_time=60) != fetch_tag("digest", 1, with_timer, caching_time=61)


def test_a_fetch_tag_follows_the_revision_only_if_the_answer_shows_it():
    plain = View(frozenset())
    with_timestamp = View(frozenset(), SmfFeature.PartialPull)
    assert fetch_tag("digest", 1, plain, None) == fetch_tag("digest", 2, plain, None)
    assert fetch_tag("digest", 1, with_timestamp, None) != fetch_tag("digest", 2, with_timestamp, None)
