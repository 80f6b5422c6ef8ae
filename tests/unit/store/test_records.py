"""The bytes of format 1. Older nodes share the store, so none of these may change."""

from dataclasses import replace

import orjson
import pytest

from pfdf.domain.application import Application, Owner
from pfdf.domain.features import AfFeature, SmfFeature
from pfdf.domain.reports import Deadline, Message
from pfdf.domain.subscription import Subscription
from pfdf.domain.transaction import Transaction
from pfdf.store import records

PFDS = {"old": {"pfdId": "old"}, "new": {"pfdId": "new"}}
OWNER = Owner("af", "t1", "video", 5)


def values(revision):
    """One value of each kind, as written at this revision. Before the write, that is 0."""
    touched = {"old": 3, "new": revision, "gone": revision}
    return {
        "a:video": Application("video", PFDS, touched, (3, revision), OWNER, "me", revision),
        "t:t1": Transaction("t1", "af", AfFeature(8), "http://af", True, "secret", 2, 4),
        "s:s1": Subscription("s1", "http://smf", SmfFeature(1), {"a": 3, "b": revision}, None, revision, "c", revision),
        "d:d1": Deadline("d1", "t1", 5, {"video": "Video"}, revision),
        "m:t1/4": Message("t1", 4, {"subscription": "link"}, revision),
    }


CONTENTS = {
    "a:video": b'{"revisions":[3,0],"touched":{"old":3,"gone":0},"owner":["af","t1","video",5],'
    b'"author":"me","edited":0}\n{"applicationId":"video","pfds":[{"pfdId":"old"},{"pfdId":"new"}]}',
    "t:t1": b'{"id":"t1","af":"af","features":8,"destination":"http://af","test_requested":true,'
    b'"socket_secret":"secret","size":2,"sequence":4}',
    "s:s1": b'{"id":"s1","notify_uri":"http://smf","features":1,"named":{"a":3,"b":0},"others":null,"replay":0,'
    b'"consumer":"c","revision":0}',
    "d:d1": b'{"id":"d1","transaction":"t1","delay":5,"external_ids":{"video":"Video"},"revision":0}',
    "m:t1/4": b'{"transaction":"t1","sequence":4,"body":{"subscription":"link"},"revision":0}',
}


@pytest.mark.parametrize("name", CONTENTS)
def test_a_value_is_stored_under_this_name_as_these_bytes(name):
    value = values(revision=0)[name]
    assert records.name_of(value) == name
    assert records.encode(value) == CONTENTS[name]


@pytest.mark.parametrize("name", CONTENTS)
def test_decoding_fills_in_the_revision_of_the_record(name):
    record = b"7 " + CONTENTS[name]
    assert records.decode(name, record) == values(revision=7)[name]
    assert not records.is_tombstone(record)


def test_a_tombstone_is_an_application_without_pfds_or_else_nothing():
    removed = b"7 " + records.encode(Application("video", revisions=(0,)))
    assert records.is_tombstone(removed)
    assert records.decode("a:video", removed) == Application("video", {}, {}, (7,), None, "", 7)
    assert records.is_tombstone(b"7 ")
    assert records.decode("t:t1", b"7 ") is None


def test_a_binding_is_stored_where_older_nodes_pass_over_it():
    plain = values(7)["s:s1"]
    bound = replace(plain, routing_binding='bl=nf-set; nfset=set1; callback-uri-prefix="/a,"')
    assert records.decode("s:s1", b"7 " + records.encode(bound)) == bound
    assert orjson.loads(records.encode(bound)) == orjson.loads(records.encode(plain))  # As an older node reads it.
