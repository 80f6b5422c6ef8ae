"""The language of the store: our Lua scripts, its replies and errors, and the oldest version that knows them all."""

import re
from contextlib import suppress
from hashlib import sha1
from pathlib import Path
from typing import Any

import redis
from redis.connection import DefaultParser

from pfdf.errors import SetupError

_FOLDER = Path(__file__).parent.parent / "lua"
_INCLUDE_LINE = re.compile(rb"^-- include (\w+)$", re.MULTILINE)

# The first part is missing if the script caught the error and returned it.
_SCRIPT_PREFIX = re.compile(r"^(ERR Error running script \(call to \w+\): )?(@user_script: ?\d+: )+-?")
# Inside a script, no version starts an ACL's refusal with NOPERM. The second wording is that of later ones.
_ACL_REFUSAL = re.compile(r"^(ERR )?(?=The user executing the script can't|ACL failure in script)")
_BUSY_PREFIXES = ("BUSY ", "EXECABORT Transaction discarded because of: BUSY ")
_SLOT_MOVING_PREFIXES = ("ASK ", "TRYAGAIN ")  # The server lacks all of a request's keys, or some of them.
_QUOTED_ARGUMENTS = ", with args beginning with"  # It follows "unknown command". Those of AUTH are the password.

_OLDEST_MAJOR_VERSION = 5  # It brought streams, and lets a script write after it has read the clock.
_ADVICE = f"pfdf needs Redis {_OLDEST_MAJOR_VERSION}.0 or later, or Valkey"


class Script:
    """The Lua script in the file `pfdf/store/lua/<name>.lua`, ready to be sent to the store.

    A line `-- include OTHER` in it is replaced by the file `OTHER.lua`, since the store's Lua cannot import.
    """

    def __init__(self, name: str) -> None:
        self.source = _INCLUDE_LINE.sub(_included_source, _read_source(name))
        self.digest = sha1(self.source, usedforsecurity=False).hexdigest()
        """The name by which EVALSHA runs the script, once the server has seen its source."""


def _included_source(include_line: re.Match[bytes]) -> bytes:
    return _read_source(include_line[1].decode())


def _read_source(name: str) -> bytes:
    return (_FOLDER / f"{name}.lua").read_bytes()


class BusyError(redis.ResponseError):
    """The store did not run a command, because a script has been running for longer than `busy-reply-threshold`."""


def parse_error(reply: str) -> Exception:
    """The exception for an error reply. It is the same whether or not the command ran inside a script.

    redis-py picks the exception by the reply's first word, such as OOM or READONLY. Before Redis 7.0, the error of a
    command inside a script does not start with that word:

        ERR Error running script (call to f_80c9...): @user_script:1: @user_script: 1: -OOM command not allowed when ...
    """
    reply = _SCRIPT_PREFIX.sub("", reply)
    reply = _ACL_REFUSAL.sub("NOPERM ", reply)
    reply, _, _ = reply.partition(_QUOTED_ARGUMENTS)
    if reply.startswith(_BUSY_PREFIXES):
        return BusyError(reply)
    if reply.startswith(_SLOT_MOVING_PREFIXES):
        return redis.ResponseError("the Cluster is moving pfdf's slot to another server")
    error: Exception = DefaultParser.parse_error(reply)  # type: ignore[no-untyped-call]
    return error


def cluster_advice(error: Exception) -> str | None:
    """What to tell the operator if this error of a supposed single server suggests that it is part of a Cluster."""
    remedy = "start PFDF_REDIS_URL with redis+cluster://, and name no database"
    is_about_slots = isinstance(error, redis.exceptions.MovedError | redis.exceptions.ClusterDownError)
    if is_about_slots or "not allowed in cluster mode" in str(error):
        return f"it is a node of a Redis Cluster: {remedy}"
    if "DB index is out of range" in str(error):  # Valkey says this in a Cluster, and so does any single server.
        return f"{error}; if it is a node of a Cluster, {remedy}"
    return None


class ReplyParser(DefaultParser):  # type: ignore[misc, valid-type]
    """redis-py's parser for blocking connections, with our reading of errors."""

    parse_error = staticmethod(parse_error)


def as_dict(names_and_values: list[bytes]) -> dict[bytes, bytes]:
    """Turn a reply of the form [name, value, name, value, ...] into a dict."""
    return dict(zip(names_and_values[::2], names_and_values[1::2], strict=True))


def check_version(client: Any, stream_key: str) -> None:
    """Raise SetupError if the client's server is too old, or is a Sentinel. `stream_key` is that of a stream of ours.

    Valkey and other servers give the version of Redis that they match in `redis_version`, beside their own.
    A server that hides INFO is judged by whether it knows streams.
    """
    info = {}
    with suppress(redis.ResponseError):
        info = client.info("server")
    if "sentinel" in (info.get("redis_mode"), info.get("server_mode")):  # The second is Valkey's name.
        raise SetupError("PFDF_REDIS_URL points at a Sentinel: write it as redis+sentinel://host:port/name")

    version = str(info.get("redis_version", ""))
    if major_version := re.match(r"\d+", version):
        if int(major_version[0]) < _OLDEST_MAJOR_VERSION:
            raise SetupError(f"the store is Redis {version}, which is too old: {_ADVICE}")
    elif not _knows_streams(client, stream_key):
        raise SetupError(f"the store has no streams, so it is too old: {_ADVICE}")


def _knows_streams(client: Any, stream_key: str) -> bool:
    try:
        client.xlen(stream_key)
    except redis.ResponseError as error:
        if str(error).startswith("unknown command"):
            return False
        raise
    return True
