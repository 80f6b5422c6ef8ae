"""What PFDF_REDIS_URL may say."""

import traceback

import pytest

from pfdf.errors import SetupError
from pfdf.settings import api_root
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


def printed(error):
    """All that a traceback would show of an error and its causes, without the lines of source."""
    lines = "".join(traceback.format_exception(error)).splitlines()
    return "\n".join(line for line in lines if not line.startswith(" "))


@pytest.mark.parametrize(
    "url",
    [
        "redis://:57#secret@host:6380/0",
        "redis://:57?secret@host:6380/0",
        "redis://:57?password=secret@host",
        "redis://:57/0?client_name=secret@host:6380",
        "redis+sentinel://:57/main?password=secret@a/main",
        "redis://:57?secret@host/0?db=1",
        "redis://:57/secret@host:6380/0",
        "redis://user:secret/57@host",
        "redis://:a@secret#57@host",
        "redis://:#secret@host",
        "redis://:secret%de@host",
        "redis://:secret%x%41@host",
        "redis://host?password=57#secret",
        "rediss+cluster://:57,secret#@a:1,b:2",
        "redis+sentinel://:57,secret/x@a:1,b:2/main",
        "redis+sentinel://:57/secret@a/0",
        "redis+sentinel://user:57/secret@a/main",
        "redis+sentinel://a/main?sentinel_password=57#secret",
        "redis+sentinel://a/main?sentinel_password=57&secret",
        "redis+sentinel://a/main?sentinel_password=57+secret",
        "redis+sentinel://a/main?sentinel_password=secret%de",
        "unix://:57/secret@/run/redis.sock",
        "unix://:57?secret@/run/redis.sock",
        "unix:///run/redis.sock?password=57#secret",
    ],
)
def test_a_password_that_was_not_escaped_is_refused_and_not_shown(url):
    with pytest.raises(SetupError, match="the password is not escaped") as refusal:
        Topology(url, "key")
    assert "secret" not in printed(refusal.value)
    assert "57" not in printed(refusal.value)


@pytest.mark.parametrize(
    "url", ["redis://:secret", "redis://host?password=a&secret=b", "redis://:secret\N{ACCOUNT OF}@host"]
)
def test_no_other_refusal_shows_the_password(url):
    with pytest.raises(SetupError, match="A password must be escaped") as refusal:
        Topology(url, "key")
    assert "secret" not in printed(refusal.value)


@pytest.mark.parametrize(
    ("url", "password", "location"),
    [
        ("redis://:57%23a%2F%3F%25@host:6380/0", "57#a/?%", "host:6380"),
        ("redis://:p@ss:[1]+&=@host", "p@ss:[1]+&=", "host:6379"),
        ("redis://:100%sure%@host", "100%sure%", "host:6379"),
        ("redis://:a@host/0#production", "a", "host:6379"),
        ("redis://host?password=p@ss/?=&client_name=a@b", "p@ss/?=", "host:6379"),
        ("redis+cluster://:a,b@one:1,[::1]:2", "a,b", "one:1,::1:2"),
        ("redis+sentinel://:a,b@one,two/main@site/1?sentinel_password=c@d,e", "a,b", "one:26379,two:26379"),
        ("unix://:a@/run/redis@main/socket", "a", "/run/redis@main/socket"),
    ],
)
def test_a_password_that_can_be_read_in_only_one_way_is_taken(url, password, location):
    assert parse_store_url(url).options["password"] == password
    assert str(Topology(url, "key")) == location


@pytest.mark.parametrize("url", ["http://user:[secret]@host", "http://user:secret", "http://u:secret\N{ACCOUNT OF}@h"])
def test_the_refusal_of_a_peers_url_does_not_show_its_password(url):
    with pytest.raises(ValueError, match="expected an http or https URL") as refusal:
        api_root(url)
    assert "secret" not in printed(refusal.value)
