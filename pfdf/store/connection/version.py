"""Refuses a server that is too old for pfdf."""

import re
from contextlib import suppress
from typing import Any

import redis

from pfdf.errors import SetupError

_OLDEST_MAJOR_VERSION = 5  # It brought streams, and lets a script write after it has read the clock.
_ADVICE = f"pfdf needs Redis {_OLDEST_MAJOR_VERSION}.0 or later, or Valkey"


def check_version(client: Any, stream_key: str) -> None:
    """Raise SetupError if the client's server is too old. `stream_key` is that of any stream of ours.

    Valkey and other servers give the version of Redis that they match in `redis_version`, beside their own.
    A server that hides INFO is judged by whether it knows streams.
    """
    version = ""
    with suppress(redis.ResponseError):
        version = str(client.info("server").get("redis_version", ""))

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
