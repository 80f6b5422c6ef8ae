"""The addresses in DNS answers. The messages are built by dnspython."""

from ipaddress import ip_address
from itertools import permutations

import dns.message
import pytest

from pfdf.packets.naming.dns import DnsStream, answers_query, read_answer
from pfdf.packets.naming.lookups import Lookup
from tests.support.handshakes import vector
from tests.unit.packets.openings import SERVER_SYN, segments

ADDRESS = "a.example. 60 IN A 192.0.2.1"


def message(*records, question="a.example. IN A", header="id 7\nflags QR"):
    text = "\n".join([header, ";QUESTION", question, ";ANSWER", *records])
    return dns.message.from_text(text).to_wire(want_shuffle=False)


def packed(*addresses):
    return [ip_address(address).packed for address in addresses]


def test_only_records_on_the_chain_count():
    answer = message(
        "c.example. 60 IN A 192.0.2.1",
        "other.example. 1 IN A 192.0.2.2",
        "b.example. 30 IN CNAME C.example.",
        "A.example. 90 IN CNAME b.example.",
        "c.example. 1 IN AAAA 2001:db8::1",
        ";ADDITIONAL",
        "c.example. 1 IN A 192.0.2.3",
    )
    assert read_answer(answer) == Lookup(("a.example", "b.example", "c.example"), packed("192.0.2.1"), 30)


def test_ipv6_addresses_are_read():
    answer = message("a.example. 60 IN AAAA 2001:db8::1", question="a.example. IN AAAA")
    assert read_answer(answer) == Lookup(("a.example",), packed("2001:db8::1"), 60)


@pytest.mark.parametrize("kind", ["HTTPS", "SVCB"])
def test_address_hints_are_read(kind):
    record = f"a.example. 60 IN {kind} 1 b.example. alpn=h3 ipv4hint=192.0.2.1,192.0.2.2 ipv6hint=2001:db8::1"
    lookup = read_answer(message(record, question=f"a.example. IN {kind}"))
    assert lookup == Lookup(("a.example",), packed("192.0.2.1", "192.0.2.2", "2001:db8::1"), 60)


def test_the_whole_records_of_a_cut_off_answer_count():
    answer = message(ADDRESS, "a.example. 60 IN A 192.0.2.2")
    assert read_answer(answer[:-1]).addresses == packed("192.0.2.1")


NO_ADDRESSES = {
    "query": message(ADDRESS, header="id 7"),
    "error": message(ADDRESS, header="id 7\nflags QR\nrcode NXDOMAIN"),
    "other name": message("b.example. 60 IN A 192.0.2.1"),
    "other class": message(ADDRESS, question="a.example. CH A"),
    "two questions": message(ADDRESS, question="a.example. IN A\nb.example. IN A"),
    "dot in a label": message(r"a\.example. 60 IN A 192.0.2.1", question=r"a\.example. IN A"),
    "dot in an alias": message(r"a.example. 60 IN CNAME b\.example.", r"b\.example. 60 IN A 192.0.2.1"),
    "loop of aliases": message("a.example. 60 IN CNAME b.example.", "b.example. 60 IN CNAME a.example.", ADDRESS),
    "loop of pointers": message()[:12] + b"\xc0\x0c\x00\x01\x00\x01",
    "service alias": message("a.example. 60 IN HTTPS 0 b.example.", question="a.example. IN HTTPS"),
    "empty": b"",
}


@pytest.mark.parametrize("case", NO_ADDRESSES)
def test_other_messages_give_no_addresses(case):
    assert read_answer(NO_ADDRESSES[case]) is None


def test_an_answer_must_fit_its_query():
    answer = message(ADDRESS)
    assert answers_query(answer, message(header="id 7", question="A.Example. IN A"))
    assert not answers_query(answer, message(header="id 8"))
    assert not answers_query(answer, message(header="id 7\nopcode NOTIFY"))
    assert not answers_query(answer, message(header="id 7", question="b.example. IN A"))
    assert not answers_query(answer, message(header="id 7", question="a.example. IN AAAA"))
    assert not answers_query(answer, answer)
    assert not answers_query(answer, b"")


@pytest.mark.parametrize("size", [25, 1000])
def test_messages_over_tcp_may_share_and_span_segments(size):
    messages = [message(ADDRESS), message()]
    pieces = segments(b"".join(vector(2, content) for content in messages), size, from_server=True)
    for order in permutations([*pieces, pieces[0]]):
        stream = DnsStream()
        assert [found for packet in (SERVER_SYN, *order) for found in stream.read(packet)] == messages
