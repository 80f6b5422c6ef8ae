"""Reads the dates in HTTP headers (RFC 9110 section 5.6.7)."""

from datetime import UTC
from email.utils import parsedate_to_datetime


def parse_http_date(text: str) -> float | None:
    """A date in seconds since 1970; None if it is malformed.

    A date that names no zone is in UTC, whatever this machine's zone is. The asctime form is such a one:
    `Sun Nov  6 08:49:37 1994`.
    """
    try:
        date = parsedate_to_datetime(text)
        if date.tzinfo is None:
            date = date.replace(tzinfo=UTC)
        return date.timestamp()
    except (ValueError, OverflowError):
        return None
