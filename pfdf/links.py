"""Any text as part of a URI."""

from urllib.parse import quote


def escape(segment: str) -> str:
    """As one path segment. Bare dots would be read as a relative path."""
    return segment.replace(".", "%2E") if segment in (".", "..") else quote(segment, safe="")


def authority(host: str, port: object = None) -> str:
    """An IPv6 address goes in brackets."""
    return (f"[{host}]" if ":" in host else host) + ("" if port is None else f":{port}")
