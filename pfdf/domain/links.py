"""Writes any text as part of a URI."""

from urllib.parse import quote


def escape(segment: str) -> str:
    """Escape a text so that it is exactly one segment of a path."""
    if segment in (".", ".."):  # These would be read as steps of a relative path.
        return segment.replace(".", "%2E")
    return quote(segment, safe="")


def authority(host: str, port: object = None) -> str:
    """A host, with a port if one is given, as it stands in a URI. An IPv6 address goes in brackets."""
    if ":" in host:
        host = f"[{host}]"
    if port is None:
        return host
    return f"{host}:{port}"
