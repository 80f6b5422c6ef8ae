"""Which names a server's certificate may have."""

import pytest

from pfdf.store.connection.tls_names import TlsNames
from pfdf.store.connection.topology import _parse_cluster_node
from pfdf.store.connection.url import StoreAddress

SEEDS = [StoreAddress("one", 1), StoreAddress("two", 1)]
NODE = StoreAddress("192.0.2.1", 1)


def test_a_server_in_the_url_must_have_its_own_name():
    assert TlsNames(SEEDS).candidates(SEEDS[1]) == ["two"]


def test_the_name_that_worked_comes_first_for_as_long_as_it_is_allowed():
    names = TlsNames(SEEDS)
    names.note_verified(NODE, "two")
    assert names.candidates(NODE) == ["two", "192.0.2.1", "one"]
    names.note_announced(NODE, "old")
    names.note_verified(NODE, "old")
    names.note_announced(NODE, "new")
    assert names.candidates(NODE) == ["new", "192.0.2.1", "one", "two"]


@pytest.mark.parametrize(
    ("entry", "host", "hostname"),
    [
        ([b"192.0.2.1", 1, b"id"], "192.0.2.1", ""),
        ([b"192.0.2.1", 1, b"id", [b"hostname", b"node"]], "192.0.2.1", "node"),
        ([b"node", 1, b"id", [b"ip", b"192.0.2.1"]], "node", ""),
        ([b"?", 1, b"id", [b"ip", b"192.0.2.1"]], "192.0.2.1", ""),
        ([None, 1, b"id", [b"ip", b"192.0.2.1"]], "one", ""),
    ],
)
def test_each_form_of_a_cluster_node_is_read(entry, host, hostname):
    assert _parse_cluster_node(entry, SEEDS[0]) == (StoreAddress(host, 1), hostname)
