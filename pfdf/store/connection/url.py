"""Parses the store's URL, the setting PFDF_REDIS_URL. It has one of these forms:

    redis[s]://[user:password@]host[:port][/db][?option=value]
    redis[s]+sentinel://[user:password@]host[:port][,host[:port]...]/master-name[/db][?option=value]
    redis[s]+cluster://[user:password@]host[:port][,host[:port]...][?option=value]
    unix://path[?option=value]

The options are those of redis-py, and `sentinel_username` and `sentinel_password` for logging in to Sentinels.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from redis.connection import parse_url

from pfdf.store.connection.passwords import has_unescaped_password

# The kinds of store, as they follow the "+" in the URL's scheme
SINGLE_SERVER = ""
SENTINEL = "sentinel"
CLUSTER = "cluster"

_DEFAULT_PORT = 6379
_DEFAULT_SENTINEL_PORT = 26379
_CONNECTION_CLASS_BY_SCHEME = {"unix": "UnixDomainSocketConnection", "rediss": "SSLConnection"}


class UnescapedPassword(ValueError):
    """The URL would be misread, because its password has a character that means something in a URL."""


class StoreAddress(NamedTuple):
    """Where one of the store's servers, or a Sentinel, listens."""

    host: str
    port: int


@dataclass(frozen=True)
class StoreUrl:
    """What the store's URL says. Its repr leaves out the fields that may hold a password."""

    kind: str
    """SINGLE_SERVER, SENTINEL or CLUSTER."""
    seeds: list[StoreAddress]
    """The addresses in the URL: of the single server, of some Sentinels, or of some nodes of the Cluster."""
    master_name: str
    """The name under which the Sentinels know the primary. Empty for the other kinds."""
    connection_class_name: str
    """The class that makes connections. It has this name both in `redis` and in `redis.asyncio`."""
    options: dict[str, Any] = field(repr=False)
    """The arguments for that class, except the host and the port. A Unix socket is under "path"."""
    sentinel_login: dict[str, str | None] = field(repr=False)
    """The "username" and "password" that replace those of `options` in a connection to a Sentinel."""

    @property
    def uses_tls(self) -> bool:
        return self.connection_class_name == _CONNECTION_CLASS_BY_SCHEME["rediss"]


def parse_store_url(url: str) -> StoreUrl:
    """Take a URL apart, or raise ValueError. The error's text may quote the password, so it must not be shown."""
    full_scheme, _, after_scheme = url.partition("://")
    scheme, _, kind = full_scheme.partition("+")
    if kind not in (SINGLE_SERVER, SENTINEL, CLUSTER):
        raise ValueError(f"unknown kind of store: {kind}")

    # urlsplit would take the brackets for those of a single IPv6 address, and there may be several hosts.
    parts = urlsplit("//" + after_scheme.replace("[", "%5B").replace("]", "%5D"))
    if has_unescaped_password(parts, is_unix=scheme == "unix", is_sentinel=kind == SENTINEL):
        raise UnescapedPassword
    credentials, at_sign, hosts = parts.netloc.rpartition("@")
    path = parts.path
    master_name = ""
    if kind == SENTINEL:
        master_name, path = _split_sentinel_path(path)
    if scheme != "unix":
        _check_database_path(path)

    default_port = _DEFAULT_SENTINEL_PORT if kind == SENTINEL else _DEFAULT_PORT
    seeds = [_parse_address(host, default_port) for host in hosts.split(",")]

    url_without_hosts = f"{scheme}://{credentials}{at_sign}{path}?{parts.query}"
    options: dict[str, Any] = parse_url(url_without_hosts)  # type: ignore[no-untyped-call]
    options.pop("connection_class", None)  # That is always the blocking class, and we need both.
    sentinel_login = {
        "username": options.pop("sentinel_username", None),
        "password": options.pop("sentinel_password", None),
    }
    return StoreUrl(
        kind=kind,
        seeds=seeds,
        master_name=master_name,
        connection_class_name=_CONNECTION_CLASS_BY_SCHEME.get(scheme, "Connection"),
        options=options,
        sentinel_login=sentinel_login,
    )


def _split_sentinel_path(path: str) -> tuple[str, str]:
    """Split `/master-name/db` into the master's name and the path `/db`."""
    quoted_name, _, database = path.strip("/").partition("/")
    if not quoted_name:
        raise ValueError("the master's name is missing")
    return unquote(quoted_name), f"/{database}"


def _check_database_path(path: str) -> None:
    """Refuse a path that is not a database's number. redis-py would ignore it, and use database 0."""
    database = path.strip("/")
    if database and not database.isdecimal():
        raise ValueError(f"not the number of a database: {database}")


def _parse_address(host_and_port: str, default_port: int) -> StoreAddress:
    parts = urlsplit("//" + unquote(host_and_port))
    return StoreAddress(parts.hostname or "localhost", parts.port or default_port)
