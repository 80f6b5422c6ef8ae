"""Parses the store's URL, the setting PFDF_REDIS_URL. It has one of these forms:

    redis[s]://[user:password@]host[:port][/db][?option=value]
    redis[s]+sentinel://[user:password@]host[:port][,host[:port]...]/master-name[/db][?option=value]
    redis[s]+cluster://[user:password@]host[:port][,host[:port]...][?option=value]
    unix://path[?option=value]

The options are those of redis-py, and `sentinel_username` and `sentinel_password` for logging in to Sentinels.
"""

import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from urllib.parse import SplitResult, unquote, urlsplit

from redis.connection import parse_url

# The kinds of store, as they follow the "+" in the URL's scheme
SINGLE_SERVER = ""
SENTINEL = "sentinel"
CLUSTER = "cluster"

_DEFAULT_PORT = 6379
_DEFAULT_SENTINEL_PORT = 26379
_CONNECTION_CLASS_BY_SCHEME = {"unix": "UnixDomainSocketConnection", "rediss": "SSLConnection"}

_ESCAPE = re.compile(r"%[0-9A-Fa-f]{2}")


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


def has_unescaped_password(parts: SplitResult, *, is_unix: bool, is_sentinel: bool) -> bool:
    """Whether a URL shows signs of a password that was not escaped, be it before the host or in an option.

    `redis://:57#secret@host` would lead to port 57 of localhost, and messages would show that part of the password.
    Characters that can be read in only one way are let through: `redis://:p@ss,[1]%@host` has the password `p@ss,[1]%`.
    """
    credentials, _, hosts = parts.netloc.rpartition("@")
    return (
        _has_unescaped_percent(credentials)
        or _path_has_end_of_password(parts, is_unix, is_sentinel)
        or "@" in parts.fragment
        or (hosts.startswith(":") and "@" in parts.query)  # In `redis://:57?password=x@host`, the host comes last.
        or _options_have_unescaped_password(parts)
    )


def _has_unescaped_percent(text: str) -> bool:
    """Whether decoding would garble a text: `50%de` is not UTF-8, and `5%x%41` is escaped only in part."""
    try:
        unquote(text, errors="strict")
    except UnicodeDecodeError:
        return True
    escape_count = len(_ESCAPE.findall(text))
    return 0 < escape_count < text.count("%")


def _path_has_end_of_password(parts: SplitResult, is_unix: bool, is_sentinel: bool) -> bool:
    """Whether a "/" in the password has pushed the rest of it, and the "@" that ends it, into the path."""
    if "@" not in parts.path:
        return False
    if is_unix:  # A socket's path may have one, as in unix:///run/redis@main/socket.
        return bool(parts.netloc) and "@/" in parts.path
    if is_sentinel:  # So may a master's name, but no port or second host follows there, and only a database's number.
        is_master_name = re.fullmatch(r"/[^/:,]+(/\d*)?/?", parts.path) is not None
        _, _, hosts = parts.netloc.rpartition("@")
        return hosts.startswith(":") or not is_master_name
    return True


def _options_have_unescaped_password(parts: SplitResult) -> bool:
    """Whether the options are the rest of a password with "?", or have one such as `sentinel_password=a&b`."""
    has_password_option = False
    for option in parts.query.split("&"):
        name, equals_sign, value = option.partition("=")
        if "@" in name:
            return True
        if has_password_option and name and not equals_sign:
            return True
        if name.endswith("password"):
            has_password_option = True
            if "+" in value or _has_unescaped_percent(value):  # In an option, "+" would be read as a space.
                return True
    return has_password_option and bool(parts.fragment)
