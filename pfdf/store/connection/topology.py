"""Finds the one server that holds our keys, be it alone, behind Sentinels or in a Cluster."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import unquote, urlsplit

import redis
from redis.backoff import NoBackoff
from redis.connection import parse_url
from redis.retry import Retry

from pfdf.errors import SetupError
from pfdf.store.connection.sentinels import Address, Sentinels
from pfdf.store.connection.timeouts import TIMEOUT, Timeouts

__all__ = ["Address", "Topology"]


class Topology:
    """Reads `redis[s][+sentinel|+cluster]://[user:password@]host:port[,host:port][/name][/db][?option=value]`."""

    def __init__(self, url: str, key: str, timeout: float = TIMEOUT) -> None:
        self.url, self._key, self._timeout = url, key, timeout
        try:
            self._parse(url)
            self.client(self.seeds[0], 1).connection_pool.make_connection()  # Refuses unknown options.
        except (ValueError, TypeError, redis.RedisError) as error:
            # The error's own text may quote the URL, and with it the password.
            raise SetupError(
                "PFDF_REDIS_URL: expected redis://host:port/db, rediss://..., unix://path, "
                "redis+sentinel://host:port,host:port/name or redis+cluster://host:port, with known options"
            ) from error
        self.lasts = 1.25 * timeout if self.kind == "sentinel" else math.inf
        """For how many seconds a primary is believed once it was located. One of a Cluster steps down by itself."""
        self._sentinels = Sentinels(self.seeds, self._master, self._sentinel_client, 0.75 * timeout)

    def _parse(self, url: str) -> None:
        scheme, _, rest = url.partition("://")
        scheme, _, self.kind = scheme.partition("+")
        parts = urlsplit("//" + rest.replace("[", "%5B").replace("]", "%5D"))
        credentials, at, hosts = parts.netloc.rpartition("@")
        path, self._master = parts.path, ""
        if self.kind == "sentinel":
            name, _, database = path.strip("/").partition("/")
            self._master, path = unquote(name), f"/{database}"
        if self.kind not in ("", "cluster", "sentinel") or (self.kind == "sentinel" and not self._master):
            raise ValueError(scheme)
        if scheme != "unix" and path.strip("/") and not path.strip("/").isdecimal():
            raise ValueError(path)
        seeds = [urlsplit("//" + unquote(host)) for host in hosts.split(",")]
        port = 26379 if self.kind == "sentinel" else 6379
        self.seeds = [(seed.hostname or "localhost", seed.port or port) for seed in seeds]
        self._options: dict[str, Any] = parse_url(f"{scheme}://{credentials}{at}{path}?{parts.query}")  # type: ignore[no-untyped-call]
        self._options.pop("connection_class", None)
        self._sentinel_login = {name: self._options.pop(f"sentinel_{name}", None) for name in ("username", "password")}
        self._connection = {"unix": "UnixDomainSocketConnection", "rediss": "SSLConnection"}.get(scheme, "Connection")

    def __str__(self) -> str:
        return self._options.get("path") or ",".join(f"{host}:{port}" for host, port in self.seeds)

    def connection_to(self, address: Address) -> tuple[str, dict[str, Any]]:
        """The name of redis-py's connection class, the same in its two flavours, and its arguments."""
        place = {} if "path" in self._options else {"host": address[0], "port": address[1]}
        return self._connection, {**self._options, **place, "protocol": 2}

    def client(
        self, address: Address, timeout: float, timeouts: Timeouts | None = None, **overrides: Any
    ) -> redis.Redis:
        """It never repeats a command: the first try may have been carried out."""
        name, options = self.connection_to(address)
        options |= {"socket_timeout": timeout, "socket_connect_timeout": timeout, **overrides}
        kind = timeouts.connection_class(getattr(redis, name)) if timeouts else getattr(redis, name)
        pool = redis.ConnectionPool(kind, 10_000, retry=Retry(NoBackoff(), 0), **options)
        return redis.Redis(connection_pool=pool)

    def locate(self) -> Address:
        if not self.kind:
            return self.seeds[0]
        return self._sentinels.primary() if self.kind == "sentinel" else self._locate_in_cluster()

    def close(self) -> None:
        self._sentinels.close()

    def _sentinel_client(self, address: Address) -> redis.Redis:
        return self.client(address, 0.75 * self._timeout, None, db=0, **self._sentinel_login)

    def _locate_in_cluster(self) -> Address:
        """Asks the first seed that answers, and asks that one first the next time."""
        failure: Exception = redis.ConnectionError("no server answers")
        for seed in self.seeds:
            try:
                address = self._ask_cluster(seed)
            except (redis.RedisError, OSError) as error:
                failure = error
            else:
                self.seeds = [seed, *(other for other in self.seeds if other != seed)]
                return address
        raise failure

    def _ask_cluster(self, seed: Address) -> Address:
        with self._asking(seed) as node:
            if b"cluster_state:ok" not in node.execute_command("CLUSTER", "INFO"):  # It may be cut off from the rest.
                raise redis.ConnectionError("the Cluster is down")
            slot = node.execute_command("CLUSTER", "KEYSLOT", self._key)
            shards = node.execute_command("CLUSTER", "SLOTS")
        for first, last, *nodes in shards:
            if first <= slot <= last:
                shard = [(host.decode() if host else seed[0], port) for host, port, *_ in nodes]
                self.seeds = list(dict.fromkeys([*self.seeds, *shard]))  # A lone seed may be the one that dies.
                return shard[0]
        raise redis.ConnectionError("no node of the Cluster serves our slot")

    @contextmanager
    def _asking(self, seed: Address) -> Iterator[Any]:
        client = self.client(seed, self._timeout / 3)
        try:
            yield client
        finally:
            client.connection_pool.disconnect()
