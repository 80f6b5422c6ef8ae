"""Recognises a store's URL whose password was not escaped, and which would therefore be misread.

`redis://:57#secret@host` would lead to port 57 of localhost, and messages would show that part of the password.
Characters that can be read in only one way are let through: `redis://:p@ss,[1]%@host` has the password `p@ss,[1]%`.
"""

import re
from urllib.parse import SplitResult, unquote

_ESCAPE = re.compile(r"%[0-9A-Fa-f]{2}")


def has_unescaped_password(parts: SplitResult, *, is_unix: bool, is_sentinel: bool) -> bool:
    """Whether a URL shows signs of a password that was not escaped, be it before the host or in an option."""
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
