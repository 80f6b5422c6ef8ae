"""The syntax of the headers of TS 29.500 that pfdf reads from a request."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pfdf.domain.headers.request import RequestHeaders
from pfdf.domain.headers.timing import expiry_time, timing_headers

SENT = "Sun, 04 Aug 2019 08:49:37.845 GMT"
SET = "bl=nf-set; nfset=set1"


def headers(name, *values):
    return RequestHeaders([(name.lower().encode(), value.encode("latin-1")) for value in values])


def test_a_request_expires_after_its_timestamp_plus_its_response_time():
    assert expiry_time(SENT, "10000") == pytest.approx(1564908587.845, abs=1e-4)


@pytest.mark.parametrize(
    ("timestamp", "response_time"),
    [
        (SENT, None),
        (None, "1"),
        (SENT, "-1"),
        (SENT, "1.5"),
        (SENT, "9" * 5000),
        (SENT, "\xb2"),
        ("Sun, 04 Aug 2019 08:49:37 GMT", "1"),
        ("Sun, 31 Feb 2019 08:49:37.845 GMT", "1"),
        ("Sun, 04 Xyz 2019 08:49:37.845 GMT", "1"),
        ("Sun, 04 Aug 2019 25:49:37.845 GMT", "1"),
    ],
)
def test_a_missing_or_malformed_half_sets_no_limit(timestamp, response_time):
    assert expiry_time(timestamp, response_time) is None


def test_our_own_timing_headers_follow_the_grammar():
    assert timing_headers(1564908577.8455, 2.5) == {"3gpp-Sbi-Sender-Timestamp": SENT, "3gpp-Sbi-Max-Rsp-Time": "2500"}
    assert "3gpp-Sbi-Max-Rsp-Time" not in timing_headers(0, 100)


@pytest.mark.parametrize(
    ("values", "key"),
    [
        (["idempotency-key=k1"], "k1"),
        (["retrans=true; Idempotency-Key= k1 ;reason=unreachable"], "k1"),
        (["retrans=true", "idempotency-key=k1"], "k1"),
        (["retrans=true"], None),
        (["idempotency-key="], None),
        ([], None),
    ],
)
def test_the_idempotency_key_is_found_among_the_request_info(values, key):
    assert headers("3gpp-Sbi-Request-Info", *values).idempotency_key == key


@pytest.mark.parametrize(
    ("values", "routing_binding"),
    [
        ([SET], SET),
        ([f'{SET};scope=callback; recoverytime= "Tue, 04 Feb 2020 08:49:37 GMT"; group=true'], SET),
        ([f"{SET}; scope=other-service; scope=callback"], SET),
        (["bl=nf-set; nfset=other; scope=other-service", SET], SET),
        ([f"bl=nf-set; nfset=other; scope=subscription-events, {SET}; servname=x"], f"{SET}; servname=x"),
        ([f'{SET}; callback-uri-prefix="/a;b"'], f'{SET}; callback-uri-prefix="/a;b"'),
        ([f"{SET}; scope=other-service"], None),
        (["bl=nf-set"], None),
        (["bl=planet; nfset=set1"], None),
        (["nfset=set1; bl=nf-set"], None),
        (["bl=nf-set; nfset=s\xe9t"], None),
        (["bl=nf-set; nfset=" + "x" * 5000], None),
        ([";"], None),
    ],
)
def test_a_routing_binding_has_only_what_its_grammar_allows(values, routing_binding):
    assert headers("3gpp-Sbi-Binding", *values).routing_binding == routing_binding


@given(st.lists(st.sampled_from([SET, "; nfinst=", ";", ",", '"', "=", "\r\n", "\xff", "; callback-uri-prefix=", "/"])))
def test_any_binding_gives_none_or_a_value_that_can_be_sent(parts):
    value = headers("3gpp-Sbi-Binding", "".join(parts)).routing_binding
    assert value is None or (value.isascii() and value.isprintable())
