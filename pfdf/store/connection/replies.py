"""Reads the store's raw replies. Above all, it turns errors into exceptions, alike for every version of the server.

redis-py picks the exception by the reply's first word, such as OOM or READONLY. Before Redis 7.0, the error of a
command inside a script does not start with that word:

    ERR Error running script (call to f_80c9...): @user_script:1: @user_script: 1: -OOM command not allowed when ...
"""

import re

import redis
from redis.connection import DefaultParser

# The first part is missing if the script caught the error and returned it.
_SCRIPT_PREFIX = re.compile(r"^(ERR Error running script \(call to \w+\): )?(@user_script: ?\d+: )+-?")
# Inside a script, no version starts an ACL's refusal with NOPERM. The second wording is that of later ones.
_ACL_REFUSAL = re.compile(r"^(ERR )?(?=The user executing the script can't|ACL failure in script)")
_BUSY_PREFIXES = ("BUSY ", "EXECABORT Transaction discarded because of: BUSY ")
_SLOT_MOVING_PREFIXES = ("ASK ", "TRYAGAIN ")  # The server lacks all of a request's keys, or some of them.
_QUOTED_ARGUMENTS = ", with args beginning with"  # It follows "unknown command". Those of AUTH are the password.


class BusyError(redis.ResponseError):
    """The store did not run a command, because a script has been running for longer than `busy-reply-threshold`."""


def parse_error(reply: str) -> Exception:
    """The exception for an error reply. It is the same whether or not the command ran inside a script."""
    reply = _SCRIPT_PREFIX.sub("", reply)
    reply = _ACL_REFUSAL.sub("NOPERM ", reply)
    reply, _, _ = reply.partition(_QUOTED_ARGUMENTS)
    if reply.startswith(_BUSY_PREFIXES):
        return BusyError(reply)
    if reply.startswith(_SLOT_MOVING_PREFIXES):
        return redis.ResponseError("the Cluster is moving pfdf's slot to another server")
    error: Exception = DefaultParser.parse_error(reply)  # type: ignore[no-untyped-call]
    return error


class ReplyParser(DefaultParser):  # type: ignore[misc, valid-type]
    """redis-py's parser for blocking connections, with our reading of errors."""

    parse_error = staticmethod(parse_error)


def as_dict(names_and_values: list[bytes]) -> dict[bytes, bytes]:
    """Turn a reply of the form [name, value, name, value, ...] into a dict."""
    return dict(zip(names_and_values[::2], names_and_values[1::2], strict=True))
