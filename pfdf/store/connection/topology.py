"""Finds the one server that holds our keys, be it alone, behind Sentinels or in a Cluster."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import unquote, urlsplit

import redis
from redis.backoff import NoBackoff
from redis.connection import parse_url
from redis.retry import Retry

from pfdf.errors import SetupError

Address = tuple[str, int]
_ASK_TIMEOUT = 0.4


class Topology:
    """Reads `redis[s][+sentinel|+cluster]://[user:password@]host:port[,host:port][/name][/db][?option=value]`."""

    def __init__(self, url: str, key: str) -> None:
        self._key = key
        try:
            self._parse(url)
            self.client(self.seeds[0], 1).connection_pool.make_connection()  # Refuses unknown options.
        except (ValueError, TypeError, redis.RedisError) as error:
            # The error's own text may quote the URL, and with it the password.
            raise SetupError(
                "PFDF_REDIS_URL: expected redis://host:port/db, rediss://..., unix://path, "
                "redis+sentinel://host:port,host:port/name or redis+cluster://host:port, with known options"
            ) from error

    def _parse(self, url: str) -> None:
        scheme, _, rest = url.partition("://")
        scheme, _, self.kind = scheme.partition("+")
        parts = urlsplit("//" + rest.replace("[", "%5B").replace("]", "%5D"))
        credentials, at, hosts = parts.netloc.rpartition("@")
        path = parts.path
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

    def client(self, address: Address, timeout: float, **overrides: Any) -> redis.Redis:
        """It never repeats a command: the first try may have been carried out."""
        name, options = self.connection_to(address)
        options |= {"socket_timeout": timeout, "socket_connect_timeout": min(timeout, 1), **overrides}
        pool = redis.ConnectionPool(getattr(redis, name), 10_000, retry=Retry(NoBackoff(), 0), **options)
        return redis.Redis(connection_pool=pool)

    def locate(self) -> Address:
        """Asks the first seed that answers, and asks that one first the next time."""
        if not self.kind:
            return self.seeds[0]
        failure: Exception = redis.ConnectionError("no server answers")
        for seed in self.seeds:
            try:
                address = self._ask_sentinel(seed) if self.kind == "sentinel" else self._ask_cluster(seed)
            except (redis.RedisError, OSError) as error:
                failure = error
            else:
                self.seeds = [seed, *(other for other in self.seeds if other != seed)]
                return address
        raise failure

    def _ask_sentinel(self, seed: Address) -> Address:
        with self._asking(seed, db=0, **self._sentinel_login) as sentinel:
            found = sentinel.execute_command("SENTINEL", "GET-MASTER-ADDR-BY-NAME", self._master)
        if not found:
            raise redis.ConnectionError(f"the Sentinel knows no master named {self._master}")
        return found[0].decode(), int(found[1])

    def _ask_cluster(self, seed: Address) -> Address:
        with self._asking(seed) as node:
            slot = node.execute_command("CLUSTER", "KEYSLOT", self._key)
            shards = node.execute_command("CLUSTER", "SLOTS")
        for first, last, *nodes in shards:
            if first <= slot <= last:
                shard = [(host.decode() if host else seed[0], port) for host, port, *_ in nodes]
                self.seeds = list(dict.fromkeys([*self.seeds, *shard]))  # A lone seed may be the one that dies.
                return shard[0]
        raise redis.ConnectionError("no node of the Cluster serves our slot")

    @contextmanager
    def _asking(self, seed: Address, **overrides: Any) -> Iterator[Any]:
        client = self.client(seed, _ASK_TIMEOUT, **overrides)
        try:
            yield client
        finally:
            client.connection_pool.disconnect()
