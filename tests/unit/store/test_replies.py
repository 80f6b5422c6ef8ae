"""The store's error replies. The texts are those of real servers."""

import pytest
import redis
from redis.exceptions import NoPermissionError, NoScriptError, OutOfMemoryError, ReadOnlyError

from pfdf.store.connection.protocol import BusyError, parse_error

IN_SCRIPT = "ERR Error running script (call to f_80c9ff014b72eaa8c033261277c7e93ef2f8cb64): @user_script:1: "
FULL = "OOM command not allowed when used memory > 'maxmemory'."
REPLICA = "READONLY You can't write against a read only replica."
DENIED = "The user executing the script can't run this command or subcommand"
BUSY = "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE."


@pytest.mark.parametrize(
    ("reply", "expected_class"),
    [
        # Redis 6.2
        (f"{IN_SCRIPT}@user_script: 1: -{FULL}", OutOfMemoryError),
        (f"@user_script: 1: -{FULL}", OutOfMemoryError),
        (f"{IN_SCRIPT}@user_script: 1: -{REPLICA}", ReadOnlyError),
        (f"@user_script: 1: -{REPLICA}", ReadOnlyError),
        (f"{IN_SCRIPT}@user_script: 1: {DENIED}", NoPermissionError),
        (f"@user_script: 1: {DENIED}", NoPermissionError),
        # Redis 7.0
        (f"{FULL} script: 80c9ff014b72eaa8c033261277c7e93ef2f8cb64, on @user_script:1.", OutOfMemoryError),
        (f"ERR {DENIED}", NoPermissionError),
        # Valkey 9.1
        (f"{REPLICA} script: on @user_script:1.", ReadOnlyError),
        ("ERR ACL failure in script: User u has no permissions to run the 'hset' command", NoPermissionError),
        # All of them
        (BUSY, BusyError),
        (f"EXECABORT Transaction discarded because of: {BUSY}", BusyError),
        ("BUSYKEY Target key name already exists.", redis.ResponseError),
        ("NOSCRIPT No matching script. Please use EVAL.", NoScriptError),
    ],
)
def test_an_error_has_the_same_class_in_every_wording(reply, expected_class):
    assert type(parse_error(reply)) is expected_class


@pytest.mark.parametrize(
    ("prefix", "reason"),
    [
        (f"{IN_SCRIPT}@user_script: 1: -", "MISCONF Redis is configured to save RDB snapshots"),
        (IN_SCRIPT, "WRONGTYPE Operation against a key holding the wrong kind of value"),
        ("", "NOREPLICAS Not enough good replicas to write. script: on @user_script:1."),
    ],
)
def test_the_reason_comes_first(prefix, reason):
    assert str(parse_error(prefix + reason)) == reason


def test_a_server_without_auth_does_not_get_the_password_into_a_message():
    error = parse_error("ERR unknown command 'AUTH', with args beginning with: 'secret' ")
    assert str(error) == "unknown command 'AUTH'"
