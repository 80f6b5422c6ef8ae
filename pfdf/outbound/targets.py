"""Turns a URI into the addresses that we may connect to."""

import asyncio
import socket
import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple
from urllib.parse import urlsplit

from pyreqwest.http import Url

from pfdf.domain.callbacks import CallbackRule
from pfdf.domain.pfds import INCORRECT
from pfdf.errors import BadRequest, Fault, Unreachable

_MAX_URI = 4096
_PATIENCE = 0.25  # seconds for which a request waits for a name server
_NAME_MEMORY = 10.0  # seconds


class Destination(NamedTuple):
    origin: str
    secure: bool
    host: str
    is_name: bool


@lru_cache(maxsize=16384)
def parse_target(uri: str) -> Destination:
    """With the HTTP client's own parser, so that both take the same host from it, however it is spelt."""
    try:
        url = Url(uri) if urlsplit(uri).hostname else None  # The rest of pfdf takes it apart with urlsplit.
    except ValueError:
        url = None
    written_out = uri.lower().startswith(("http://", "https://")) and uri.isprintable() and " " not in uri
    if not (url and url.host_str and written_out and len(uri) <= _MAX_URI):
        raise Unreachable(f"not an absolute http or https URI of at most {_MAX_URI} characters")
    return Destination(url.origin_ascii, url.scheme == "https", url.host_str.strip("[]"), url.domain is not None)


class Resolver:
    """With `trusting`, it is for URIs from the settings or the NRF, whose names perhaps only an SCP can resolve."""

    def __init__(self, rule: CallbackRule, *, trusting: bool = False) -> None:
        self._trusting = trusting
        self._objection = lru_cache(maxsize=16384)(rule.objection)
        self._threads = ThreadPoolExecutor(32, "resolver")  # A slow name server must hold up nothing else.
        self._names: dict[str, tuple[float, Future[list[str]]]] = {}

    def check_given(self, uri: str, place: str, cause: str = INCORRECT) -> None:
        """Refuses a request for its callback URI. A name that does not resolve now is judged when we connect."""
        try:
            target = parse_target(uri)
            with suppress(OSError, UnicodeError):
                found = self._lookup(target.host).result(_PATIENCE) if target.is_name else [target.host]
                self._permitted(found)
        except Unreachable as error:
            raise BadRequest(cause, Fault(place, str(error))) from error

    async def judge(self, target: Destination) -> None:
        """For a target to which an SCP will connect. That may choose any of its addresses, so all must be permitted."""
        if not (self._trusting and target.is_name):
            for address in await self._resolved(target):
                self._permitted([address])

    async def addresses(self, target: Destination) -> list[str]:
        return self._permitted(await self._resolved(target))

    async def _resolved(self, target: Destination) -> list[str]:
        if not target.is_name:
            return [target.host]
        try:
            lookup = self._lookup(target.host)
            return lookup.result() if lookup.done() else await asyncio.shield(asyncio.wrap_future(lookup))
        except (OSError, UnicodeError) as error:
            self._names.pop(target.host, None)
            raise Unreachable("the host name does not resolve") from error

    def _lookup(self, host: str) -> Future[list[str]]:
        now = time.monotonic()
        until, lookup = self._names.get(host, (0, None))
        if lookup is None or until < now:
            lookup = self._threads.submit(_look_up, host)
            recent = {name: known for name, known in self._names.copy().items() if known[0] >= now}
            self._names = recent | {host: (now + _NAME_MEMORY, lookup)}
        return lookup

    def _permitted(self, addresses: list[str]) -> list[str]:
        if permitted := [address for address in addresses if not self._objection(address)]:
            return permitted
        raise Unreachable(f"the host is {self._objection(addresses[0])}")


def _look_up(host: str) -> list[str]:
    return list(dict.fromkeys(str(info[4][0]) for info in socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)))
