"""Dates in headers, and the two headers by which a receiver can tell that a request has timed out (TS 29.500, 6.11.2).

    3gpp-Sbi-Sender-Timestamp: Sun, 04 Aug 2019 08:49:37.845 GMT
    3gpp-Sbi-Max-Rsp-Time: 10000

The first says when the request was made, and the second for how many milliseconds its sender waits.
"""

import math
import re
from collections.abc import Mapping
from datetime import UTC
from email.utils import formatdate, parsedate_to_datetime
from functools import lru_cache

SENDER_TIMESTAMP = "3gpp-Sbi-Sender-Timestamp"
MAX_RSP_TIME = "3gpp-Sbi-Max-Rsp-Time"

_MAX_MILLISECONDS = 99_999  # The header's grammar allows five digits.
_MILLISECONDS = re.compile(r"[0-9]{1,5}")
_TIMESTAMP = re.compile(r"(?P<date>\w{3}, \d\d \w{3} \d{4} \d\d:\d\d:\d\d)\.(?P<milliseconds>\d{3}) GMT", re.ASCII)


def expiry_time(sender_timestamp: str | None, max_rsp_time: str | None) -> float | None:
    """When a request times out, in seconds since 1970. None if either header is missing or malformed."""
    if sender_timestamp is None or max_rsp_time is None:
        return None
    sent_at = _parse_timestamp(sender_timestamp.strip())
    if sent_at is None or not _MILLISECONDS.fullmatch(max_rsp_time.strip()):
        return None
    return sent_at + int(max_rsp_time) / 1000


def timing_headers(now: float, timeout_seconds: float) -> Mapping[str, str]:
    """The headers for a request that is sent now, and whose answer we wait for this long.

    A wait that is too long for the grammar is not stated, since a shorter one would have the request dropped too soon.
    """
    return _timing_headers(int(now * 1000), math.ceil(timeout_seconds * 1000))


@lru_cache(maxsize=1)  # Several notifications leave within one millisecond.
def _timing_headers(now_milliseconds: int, timeout_milliseconds: int) -> Mapping[str, str]:
    seconds, milliseconds = divmod(now_milliseconds, 1000)
    headers = {SENDER_TIMESTAMP: f"{_format_date(seconds)}.{milliseconds:03} GMT"}
    if timeout_milliseconds <= _MAX_MILLISECONDS:
        headers[MAX_RSP_TIME] = str(timeout_milliseconds)
    return headers


@lru_cache(maxsize=1)  # Thousands of notifications may leave within one second.
def _format_date(seconds: int) -> str:
    return formatdate(seconds, usegmt=True).removesuffix(" GMT")


def _parse_timestamp(text: str) -> float | None:
    match = _TIMESTAMP.fullmatch(text)
    if match is None:
        return None
    try:
        whole_seconds = parsedate_to_datetime(f"{match['date']} GMT").timestamp()
    except ValueError:  # There is no such month, day or time.
        return None
    return whole_seconds + int(match["milliseconds"]) / 1000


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
