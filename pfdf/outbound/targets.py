"""Turns a URI into the IP addresses that we may connect to.

Callback URIs come from outside, so they could aim us at anything. A `CallbackRule` says which addresses are allowed.
"""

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

_MAX_CALLBACK_CHARACTERS = 4096
_CACHE_ENTRIES = 16384  # Every notification parses its URI and checks its address, so both results are cached.
_LOOKUP_THREADS = 32  # They only wait for name servers.
_LOOKUP_WAIT_SECONDS = 0.25  # for which a request that gives us a callback URI waits for a name server
_LOOKUP_CACHE_SECONDS = 10.0  # Short, so that a peer whose name moves to another address is soon found there.


class Destination(NamedTuple):
    """The server that a URI leads to."""

    origin: str
    """The scheme, host and port, such as `https://smf.example:8443`."""
    is_https: bool
    host: str
    """A name or an IP address, without brackets."""
    is_name: bool
    """Whether the host is a name that must be resolved."""


def parse_target(uri: str) -> Destination:
    """Find the server that a URI leads to. Raises Unreachable if it is no URI that we can call.

    This uses the HTTP library's own parser, so the host that we check is the one that it calls, however it is spelt.
    """
    if len(uri) > _MAX_CALLBACK_CHARACTERS:  # Such URIs would make the cache large.
        return _parse_destination(uri)
    return _parse_destination_cached(uri)


def _parse_destination(uri: str) -> Destination:
    url = _parse_url(uri)
    if url is None or not url.host_str or not _is_plainly_written(uri):
        raise Unreachable("not an absolute http or https URI")
    return Destination(
        origin=url.origin_ascii,
        is_https=url.scheme == "https",
        host=url.host_str.strip("[]"),
        is_name=url.domain is not None,
    )


_parse_destination_cached = lru_cache(maxsize=_CACHE_ENTRIES)(_parse_destination)


def _parse_url(uri: str) -> Url | None:
    """Parse a URI with the HTTP library. `urlsplit` must find a host in it too, as the rest of pfdf uses that."""
    try:
        return Url(uri) if urlsplit(uri).hostname else None
    except ValueError:
        return None


def _is_plainly_written(uri: str) -> bool:
    """Whether a URI is free of the faults that the HTTP library would silently repair."""
    has_scheme = uri.lower().startswith(("http://", "https://"))
    return has_scheme and uri.isprintable() and " " not in uri


class _CachedLookup(NamedTuple):
    """The lookup of one name, finished or under way. All who need that name share it."""

    addresses: Future[list[str]]
    expires_at: float
    """By the monotonic clock."""


class Resolver:
    """Resolves host names, and lets through only the addresses that a callback rule allows.

    `trusting` is for URIs that come from the settings or the NRF, and so are not callbacks. They may have any length.
    And `check_for_scp` lets a host name pass without resolving it, since perhaps only the SCP can resolve it. An IP
    address in a URI, and every address that we connect to ourselves, must still satisfy `rule`.
    """

    def __init__(self, rule: CallbackRule, *, trusting: bool = False) -> None:
        self._is_trusting = trusting
        self._objection_to = lru_cache(maxsize=_CACHE_ENTRIES)(rule.objection)
        self._threads = ThreadPoolExecutor(_LOOKUP_THREADS, "resolver")  # A slow name server must hold up nothing else.
        self._lookups: dict[str, _CachedLookup] = {}

    def destination_of(self, uri: str) -> Destination:
        """Find the server that a URI leads to. Raises Unreachable if it is malformed, or too long for a callback."""
        if len(uri) > _MAX_CALLBACK_CHARACTERS and not self._is_trusting:
            raise Unreachable(f"a callback URI may have at most {_MAX_CALLBACK_CHARACTERS} characters")
        return parse_target(uri)

    def check_given(self, uri: str, place: str, cause: str = INCORRECT) -> None:
        """Raise BadRequest with this `cause` if a client gives us a callback URI that we may not call.

        `place` is the JSON Pointer to the URI in the request. A name that does not resolve in time passes here, and
        is checked when we connect. This blocks, so it is for handlers and not for the event loop.
        """
        try:
            destination = self.destination_of(uri)
            with suppress(OSError, UnicodeError):  # OSError includes the time-out.
                if destination.is_name:
                    addresses = self._start_lookup(destination.host).result(_LOOKUP_WAIT_SECONDS)
                else:
                    addresses = [destination.host]
                self._only_allowed(addresses)
        except Unreachable as error:
            raise BadRequest(cause, Fault(place, str(error))) from error

    async def check_for_scp(self, destination: Destination) -> None:
        """Raise Unreachable unless all addresses of a destination are allowed, since an SCP may choose any of them.

        A `trusting` resolver lets any host name pass.
        """
        if self._is_trusting and destination.is_name:
            return
        for address in await self._resolve(destination):
            self._only_allowed([address])

    async def allowed_addresses(self, destination: Destination) -> list[str]:
        """Return those addresses of a destination that we may connect to. Raises Unreachable if there are none."""
        return self._only_allowed(await self._resolve(destination))

    async def _resolve(self, destination: Destination) -> list[str]:
        if not destination.is_name:
            return [destination.host]
        try:
            lookup = self._start_lookup(destination.host)
            if lookup.done():
                return lookup.result()
            return await asyncio.shield(asyncio.wrap_future(lookup))  # Our cancellation must not end it for others.
        except (OSError, UnicodeError) as error:
            self._lookups.pop(destination.host, None)
            raise Unreachable("the host name does not resolve") from error

    def _start_lookup(self, host: str) -> Future[list[str]]:
        """Start to resolve a name in a thread, unless there is a recent lookup of it to share."""
        now = time.monotonic()
        cached = self._lookups.get(host)
        if cached is not None and cached.expires_at >= now:
            return cached.addresses
        addresses = self._threads.submit(_addresses_of, host)
        # Drop the expired lookups. Handlers' threads and the event loop both come here without a lock, so we work
        # on a copy.
        lookups = {name: lookup for name, lookup in self._lookups.copy().items() if lookup.expires_at >= now}
        lookups[host] = _CachedLookup(addresses, expires_at=now + _LOOKUP_CACHE_SECONDS)
        self._lookups = lookups
        return addresses

    def _only_allowed(self, addresses: list[str]) -> list[str]:
        """Drop the addresses that the rule forbids. Raises Unreachable if none is left."""
        allowed = [address for address in addresses if not self._objection_to(address)]
        if not allowed:
            raise Unreachable(f"the host is {self._objection_to(addresses[0])}")
        return allowed


def _addresses_of(host: str) -> list[str]:
    """Ask the system for the IP addresses of a name. Each comes once, in the order that the system prefers."""
    results = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    addresses = [str(address) for *_, (address, *_) in results]  # Each result ends in a socket address.
    return list(dict.fromkeys(addresses))
