"""Finds the store's primary: the one server that holds our keys, be it alone, behind Sentinels or in a Cluster."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import redis
import redis.asyncio
from redis.backoff import NoBackoff
from redis.retry import Retry

from pfdf.errors import SetupError
from pfdf.store.connection.busy import WaitingClient
from pfdf.store.connection.replies import ReplyParser, as_dict
from pfdf.store.connection.sentinels import Sentinels
from pfdf.store.connection.timeouts import DEFAULT_TIMEOUT_SECONDS, Timeouts
from pfdf.store.connection.tls_names import AsyncTlsConnection, TlsConnection, TlsNames
from pfdf.store.connection.url import CLUSTER, SENTINEL, StoreAddress, UnescapedPassword, parse_store_url

_MAX_CONNECTIONS = 10_000  # More than a process has threads, so that a pool never refuses one.
_PROTOCOL_VERSION = 2  # Our code reads replies in the shapes of RESP2.

# These times are multiples of the store's timeout.
_SENTINEL_TIMEOUT_FACTOR = 0.75
_CLUSTER_NODE_TIMEOUT_FACTOR = 1 / 3  # Short, since the nodes are asked one after another.
_SENTINEL_ANSWER_LIFETIME_FACTOR = 1.25  # Long enough to ask the Sentinels again before it has run out.

_HOW_TO_ESCAPE = "write # as %23, / as %2F, ? as %3F, @ as %40, % as %25, & as %26, + as %2B and a space as %20"


class _ClusterNode(NamedTuple):
    """A node as CLUSTER SLOTS describes it."""

    address: StoreAddress
    hostname: str
    """The name that it announces beside its address, or empty."""


class Topology:
    """The servers that a URL leads to. It finds the primary among them, and makes clients for any of them.

    `sample_key` is any one of our keys. In a Cluster they all lie in one slot, so one of them finds the node.
    A URL that cannot be used raises SetupError.
    """

    def __init__(self, url: str, sample_key: str, timeout: float = DEFAULT_TIMEOUT_SECONDS) -> None:
        self.url = url
        self._sample_key = sample_key
        self._timeout = timeout
        try:
            self._parsed_url = parse_store_url(url)
            self._tls_names = TlsNames(self._parsed_url.seeds)
            self._check_options()
        except UnescapedPassword:
            raise SetupError(f"PFDF_REDIS_URL: the password is not escaped: {_HOW_TO_ESCAPE}") from None
        except (ValueError, TypeError, redis.RedisError):
            # The error's own text may quote the password, so it must not even appear in a traceback.
            raise SetupError(
                "PFDF_REDIS_URL: expected redis://host:port/db, rediss://..., unix://path, "
                "redis+sentinel://host:port,host:port/name or redis+cluster://host:port, with known options. "
                f"A password must be escaped: {_HOW_TO_ESCAPE}"
            ) from None

        self.kind = self._parsed_url.kind
        """Either "sentinel" or "cluster", or empty for a single server."""
        self._seeds = self._parsed_url.seeds  # Whom to ask for the primary. In a Cluster, we learn of more.
        self._sentinels = Sentinels(
            self._seeds, self._parsed_url.master_name, self._sentinel_client, _SENTINEL_TIMEOUT_FACTOR * timeout
        )

    def __str__(self) -> str:
        """Where the store is, without any password, for messages."""
        if socket_path := self._parsed_url.options.get("path"):
            return str(socket_path)
        return ",".join(f"{seed.host}:{seed.port}" for seed in self._seeds)

    @property
    def async_connection_class(self) -> Any:
        """The class that makes connections for the event loop."""
        if self._parsed_url.uses_tls:
            return AsyncTlsConnection
        return getattr(redis.asyncio, self._parsed_url.connection_class_name)

    @property
    def primary_lifetime(self) -> float:
        """For how many seconds the result of `find_primary` may be trusted.

        Behind Sentinels, a primary that was replaced may go on taking writes. In a Cluster, it steps down by itself.
        """
        if self.kind == SENTINEL:
            return _SENTINEL_ANSWER_LIFETIME_FACTOR * self._timeout
        return math.inf

    def find_primary(self) -> StoreAddress:
        """Ask which server is the primary now. Raises RedisError or OSError if nobody can say."""
        if self.kind == SENTINEL:
            return self._sentinels.find_primary()
        if self.kind == CLUSTER:
            return self._find_primary_in_cluster()
        return self._seeds[0]

    def connection_options(self, address: StoreAddress) -> dict[str, Any]:
        """The arguments with which our connection class, blocking or not, connects to that server."""
        options = self._parsed_url.options | {"protocol": _PROTOCOL_VERSION}
        if "path" not in options:
            options["host"] = address.host
            options["port"] = address.port
        if self._parsed_url.uses_tls:
            options["tls_names"] = self._tls_names
        return options

    def make_client(
        self, address: StoreAddress, timeout: float, timeouts: Timeouts | None = None, **option_overrides: Any
    ) -> redis.Redis:
        """Make a blocking client for one server. With `timeouts`, it waits longer for large requests and long jobs.

        It never repeats a command after a failed connection, since the first try may have been carried out.
        """
        options = self.connection_options(address)
        options["socket_timeout"] = timeout
        options["socket_connect_timeout"] = timeout
        options["parser_class"] = ReplyParser
        options.update(option_overrides)
        connection_class = getattr(redis, self._parsed_url.connection_class_name)
        if self._parsed_url.uses_tls:
            connection_class = TlsConnection
        if timeouts:
            connection_class = timeouts.extend_connection_class(connection_class)
        pool = redis.ConnectionPool(connection_class, _MAX_CONNECTIONS, retry=Retry(NoBackoff(), 0), **options)
        return WaitingClient(pool, timeouts) if timeouts else redis.Redis(connection_pool=pool)

    def close(self) -> None:
        """Close the connections to Sentinels."""
        self._sentinels.close()

    def _check_options(self) -> None:
        """Have redis-py refuse options that it does not know. This makes a connection object, but does not connect."""
        client = self.make_client(self._parsed_url.seeds[0], self._timeout)
        client.connection_pool.make_connection()

    def _sentinel_client(self, address: StoreAddress) -> redis.Redis:
        timeout = _SENTINEL_TIMEOUT_FACTOR * self._timeout
        return self.make_client(address, timeout, None, db=0, **self._parsed_url.sentinel_login)

    def _find_primary_in_cluster(self) -> StoreAddress:
        """Ask one seed after another. The one that answers is asked first the next time."""
        last_error: Exception = redis.ConnectionError("no server answers")
        for seed in self._seeds:
            try:
                primary = self._ask_cluster_node(seed)
            except (redis.RedisError, OSError) as error:
                last_error = error
            else:
                other_seeds = [other for other in self._seeds if other != seed]
                self._seeds = [seed, *other_seeds]
                return primary
        raise last_error

    def _ask_cluster_node(self, seed: StoreAddress) -> StoreAddress:
        """Ask one node of the Cluster which node is the primary for our slot."""
        with self._cluster_node_client(seed) as client:
            cluster_info = client.execute_command("CLUSTER", "INFO")
            if b"cluster_state:ok" not in cluster_info:  # This node may be cut off from the rest.
                raise redis.ConnectionError("the Cluster is down")
            our_slot = client.execute_command("CLUSTER", "KEYSLOT", self._sample_key)
            slot_ranges = client.execute_command("CLUSTER", "SLOTS")

        for first_slot, last_slot, *nodes in slot_ranges:
            if first_slot <= our_slot <= last_slot:
                addresses = []  # The primary comes first, then its replicas.
                for entry in nodes:
                    node = _parse_cluster_node(entry, seed)
                    self._tls_names.note_announced(node.address, node.hostname)
                    addresses.append(node.address)
                # They all become seeds, since the only seed in the URL may be the node that dies.
                self._seeds = list(dict.fromkeys([*self._seeds, *addresses]))
                return addresses[0]
        raise redis.ConnectionError("no node of the Cluster serves our slot")

    @contextmanager
    def _cluster_node_client(self, address: StoreAddress) -> Iterator[Any]:
        client = self.make_client(address, _CLUSTER_NODE_TIMEOUT_FACTOR * self._timeout)
        try:
            yield client
        finally:
            client.connection_pool.disconnect()


def _parse_cluster_node(entry: list[Any], asked_node: StoreAddress) -> _ClusterNode:
    """Read `[host, port, id, details]`. The details, `[name, value, ...]`, exist from Redis 7.0 on."""
    host, port, *rest = entry
    names_and_values = rest[1] if len(rest) > 1 else []
    details = as_dict(names_and_values)
    if host == b"?":  # The Cluster is set to give hostnames, and this node has none.
        host = details.get(b"ip")
    address = StoreAddress(host.decode() if host else asked_node.host, port)  # No host means that of the asked node.
    return _ClusterNode(address, details.get(b"hostname", b"").decode())
