"""Resolving the host names of callbacks. The name server is a model, and nothing connects."""

import asyncio
import socket

import pytest

from pfdf.domain.callbacks import CallbackRule
from pfdf.errors import Unreachable
from pfdf.outbound.targets import Resolver, parse_target

DESTINATION = parse_target("http://smf.example/notify")


@pytest.fixture
def known_names(monkeypatch):
    """The addresses by name. Any other name does not resolve."""
    known = {}

    def addresses_of(host):
        if host not in known:
            raise socket.gaierror
        return known[host]

    monkeypatch.setattr("pfdf.outbound.targets._addresses_of", addresses_of)
    return known


def test_a_name_that_did_not_resolve_is_looked_up_again_at_once(known_names):
    resolver = Resolver(CallbackRule(private=True))
    with pytest.raises(Unreachable, match="does not resolve"):
        asyncio.run(resolver.allowed_addresses(DESTINATION))
    known_names["smf.example"] = ["127.0.0.1"]
    assert asyncio.run(resolver.allowed_addresses(DESTINATION)) == ["127.0.0.1"]


@pytest.mark.usefixtures("known_names")
def test_only_a_trusted_name_is_left_for_the_scp_to_resolve():
    asyncio.run(Resolver(CallbackRule(), trusting=True).check_for_scp(DESTINATION))
    with pytest.raises(Unreachable, match="does not resolve"):
        asyncio.run(Resolver(CallbackRule()).check_for_scp(DESTINATION))
