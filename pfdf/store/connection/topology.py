"""Finds the store's primary: the one server that holds our keys, be it alone, behind Sentinels or in a Cluster."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from pfdf.errors import SetupError
from pfdf.store.connection.sentinels import Sentinels
from pfdf.store.connection.timeouts import DEFAULT_TIMEOUT_SECONDS, Timeouts
from pfdf.store.connection.url import CLUSTER, SENTINEL, StoreAddress, parse_store_url

_MAX_CONNECTIONS = 10_000  # More than a process has threads, so that a pool never refuses one.
_PROTOCOL_VERSION = 2  # Our code reads replies in the shapes of RESP2.

# These times are multiples of the store's timeout.
_SENTINEL_TIMEOUT_FACTOR = 0.75
_CLUSTER_NODE_TIMEOUT_FACTOR = 1 / 3  # Short, since the nodes are asked one after another.
_SENTINEL_ANSWER_LIFETIME_FACTOR = 1.25  # Long enough to ask the Sentinels again before it has run out.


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
            self._check_options()
        except (ValueError, TypeError, redis.RedisError) as error:
            # The error's own text may quote the URL, and with it the password.
            raise SetupError(
                "PFDF_REDIS_URL: expected redis://host:port/db, rediss://..., unix://path, "
                "redis+sentinel://host:port,host:port/name or redis+cluster://host:port, with known options"
            ) from error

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
    def connection_class_name(self) -> str:
        """The name of the class that makes connections, which is the same in `redis` and in `redis.asyncio`."""
        return self._parsed_url.connection_class_name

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
        """The arguments with which redis-py's connection class, blocking or not, connects to that server."""
        options = self._parsed_url.options | {"protocol": _PROTOCOL_VERSION}
        if "path" not in options:
            options["host"] = address.host
            options["port"] = address.port
        return options

    def make_client(
        self, address: StoreAddress, timeout: float, timeouts: Timeouts | None = None, **option_overrides: Any
    ) -> redis.Redis:
        """Make a blocking client for one server. With `timeouts`, it waits longer for large requests and long jobs.

        The client never repeats a command that failed, since the first try may have been carried out.
        """
        options = self.connection_options(address)
        options["socket_timeout"] = timeout
        options["socket_connect_timeout"] = timeout
        options.update(option_overrides)
        connection_class = getattr(redis, self.connection_class_name)
        if timeouts:
            connection_class = timeouts.extend_connection_class(connection_class)
        pool = redis.ConnectionPool(connection_class, _MAX_CONNECTIONS, retry=Retry(NoBackoff(), 0), **options)
        return redis.Redis(connection_pool=pool)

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
                # The primary comes first, then its replicas. No host means that of the node which we asked.
                addresses = [StoreAddress(host.decode() if host else seed.host, port) for host, port, *_ in nodes]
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
