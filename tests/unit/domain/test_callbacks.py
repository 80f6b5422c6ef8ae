"""The addresses to which a callback may lead."""

from ipaddress import ip_network

import pytest

from pfdf.domain.callbacks import CallbackRule
from pfdf.peers.targets import parse_target

EVERYWHERE = [ip_network("0.0.0.0/0"), ip_network("::/0")]


@pytest.mark.parametrize(
    "host",
    [
        *(
            "169.254.169.254",
            "2852039166",
            "0xa9.0xfe.0xa9.0xfe",
            "0251.0376.43518",
            "user@169.254.0.1",
            "169.254.0.1\\@x",
        ),
        *("[::ffff:169.254.169.254]", "[64:ff9b::a9fe:a9fe]", "[2002:a9fe:a9fe::]", "[::a9fe:a9fe]", "[fe80::1]"),
        *("[fd00:ec2::254]", "100.100.100.200", "168.63.129.16", "0.0.0.0", "[::]", "224.0.0.1", "255.255.255.255"),
    ],
)
def test_link_local_and_metadata_addresses_are_never_allowed(host):
    """Only parses and decides; nothing connects."""
    target = parse_target(f"http://{host}/")
    assert not target.is_name
    assert CallbackRule(allowed=EVERYWHERE, private=True).objection(target.host)


@pytest.mark.parametrize(
    "address", ["10.1.2.3", "192.168.0.1", "100.64.0.1", "127.0.0.1", "::1", "fd12::1", "::ffff:10.0.0.1"]
)
def test_private_addresses_need_leave(address):
    assert CallbackRule().objection(address)
    assert not CallbackRule(private=True).objection(address)
    assert not CallbackRule(allowed=EVERYWHERE).objection(address)
    assert CallbackRule(allowed=EVERYWHERE, denied=EVERYWHERE).objection(address)


def test_a_list_of_networks_excludes_the_public_ones_too():
    assert not CallbackRule().objection("9.9.9.9")
    assert CallbackRule(allowed=[ip_network("10.0.0.0/8")]).objection("9.9.9.9")
