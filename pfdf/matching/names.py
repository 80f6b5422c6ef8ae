"""Host names and paths as they appear on the wire."""

import re
from urllib.parse import quote, unquote_to_bytes

import idna

_NAME = re.compile(r"(?=.{1,253}$)[a-z0-9_*-]{1,63}(\.[a-z0-9_*-]{1,63})*")


def wire_name(name: str, *, wildcards: bool = False) -> str:
    """In lower case and Punycode, without a final dot. Raises ValueError for what is no host name."""
    wire = name
    try:
        if not name.isascii():
            labels = idna.uts46_remap(name, std3_rules=False).split(".")
            wire = ".".join(label if label.isascii() else idna.alabel(label).decode() for label in labels)
    except UnicodeError:
        wire = ""
    wire = wire.lower().removesuffix(".")
    if not _NAME.fullmatch(wire) or ("*" in wire and not wildcards):
        raise ValueError(f"{name[:80]!r} is not a host name")
    return wire


def wire_path(path: str) -> str:
    """In the normal form of RFC 3986 clause 6.2.2: the fewest escapes, in upper case, and `..` resolved."""
    path, mark, query = re.sub(r"%[0-9a-fA-F]{2}|[^!-~]+", _normal, path).partition("?")
    if "/." in path:
        kept: list[str] = []
        for segment in (segments := path.split("/")[1:]):
            kept = kept[:-1] if segment == ".." else kept if segment == "." else [*kept, segment]
        path = "/" + "/".join(kept + [""] * (segments[-1] in (".", "..")))
    return path + mark + query


def _normal(found: re.Match[str]) -> str:
    return quote(unquote_to_bytes(found[0]), "") if found[0][0] == "%" else quote(found[0], errors="replace")
