"""Which servers are too old. The replies are those of real ones."""

from unittest.mock import Mock

import pytest
import redis

from pfdf.errors import SetupError
from pfdf.store.connection.protocol import check_version, parse_error

HIDDEN = parse_error("NOPERM this user has no permissions to run the 'info' command or its subcommand")
NO_STREAMS = parse_error("ERR unknown command `XLEN`, with args beginning with: `log`, ")


def server(info, stream_length=0):
    """A client whose server gives these replies, or errors, to INFO and XLEN."""
    return Mock(info=Mock(side_effect=[info]), xlen=Mock(side_effect=[stream_length]))


@pytest.mark.parametrize(
    "info",
    [
        {"redis_version": "5.0.0"},
        {"redis_version": "10.0.0"},
        {"redis_version": "7.2.4", "valkey_version": "9.1.0"},
        {},
        HIDDEN,
    ],
)
def test_a_server_that_is_new_enough_is_taken(info):
    assert check_version(server(info), "log") is None


@pytest.mark.parametrize(("info", "reason"), [({"redis_version": "4.0.14"}, "is Redis 4.0.14"), (HIDDEN, "no streams")])
def test_an_old_server_is_refused_whether_or_not_it_tells_its_version(info, reason):
    with pytest.raises(SetupError, match=f"{reason}.*needs Redis 5.0 or later"):
        check_version(server(info, NO_STREAMS), "log")


def test_another_fault_is_not_taken_for_age():
    with pytest.raises(redis.ResponseError, match="no permissions"):
        check_version(server(HIDDEN, HIDDEN), "log")
