"""Wrong admin tokens are counted by host, and an IPv6 host has a whole network of addresses."""

from types import SimpleNamespace

import pytest
from pydantic import SecretStr

from pfdf.admin.access import is_admin_token
from pfdf.errors import TooManyRequests


def test_a_new_ipv6_address_in_the_same_network_gets_no_new_guesses():
    service = SimpleNamespace(settings=SimpleNamespace(admin_token=SecretStr("right")))

    with pytest.raises(TooManyRequests):
        for number in range(1, 100):
            is_admin_token(service, f"guess{number}".encode(), f"2001:db8::{number}%eth0")
    assert is_admin_token(service, b"right", "2001:db8:0:1::1")
