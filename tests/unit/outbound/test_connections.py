"""Which HTTP version is tried at an address."""

from pfdf.outbound.connections import Route
from pfdf.outbound.targets import parse_target


def route_that_answered(version, status):
    route = Route(parse_target("http://127.0.0.1:8000"), "127.0.0.1", used_at=1000)
    route.record_answer(version, status)
    return route


def test_a_peer_without_http2_is_offered_it_again_after_five_minutes():
    route = route_that_answered("HTTP/1.1", 204)
    route.used_at = 1299
    route.record_answer("HTTP/1.1", 204)
    assert route.versions_to_try() == ["HTTP/1.1"]
    route.used_at = 1300
    assert route.versions_to_try() == ["HTTP/2", "HTTP/2", "HTTP/1.1"]


def test_a_peer_that_asks_for_an_upgrade_is_offered_http2_at_once():
    assert route_that_answered("HTTP/1.1", 426).versions_to_try() == ["HTTP/2", "HTTP/2", "HTTP/1.1"]
