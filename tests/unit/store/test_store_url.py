"""What PFDF_REDIS_URL may say."""

import pytest

from pfdf.errors import SetupError
from pfdf.store.connection.topology import Topology
from pfdf.store.connection.url import parse_store_url


def test_a_sentinel_url_names_the_sentinels_the_master_and_two_logins():
    url = parse_store_url("rediss+sentinel://pfdf:one@a,[::1]:7000/my%20master/3?sentinel_password=two")
    assert url.seeds == [("a", 26379), ("::1", 7000)]
    assert url.master_name == "my master"
    assert url.connection_class_name == "SSLConnection"
    assert url.options == {"username": "pfdf", "password": "one", "db": 3}
    assert url.sentinel_login == {"username": None, "password": "two"}


def test_a_password_is_not_shown():
    url = "redis://:secret@store/0?sentinel_password=secret"
    assert str(Topology(url, "key")) == "store:6379"
    assert "secret" not in repr(parse_store_url(url))


@pytest.mark.parametrize(
    "url", ["http://store", "redis+ring://store", "redis+sentinel://store", "redis://store/one", "redis://store?x=1"]
)
def test_a_url_that_cannot_be_used_is_refused(url):
    with pytest.raises(SetupError, match="PFDF_REDIS_URL: expected"):
        Topology(url, "key")
