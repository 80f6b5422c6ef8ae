"""Any text as part of a URI."""

from urllib.parse import quote


def escape(segment: str) -> str:
    """As one path segment. Bare dots would be read as a relative path."""
    return segment.replace(".", "%2E") if segment in (".", "..") else quote(segment, safe="")
