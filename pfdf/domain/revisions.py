"""Revisions, the numbers that order all writes, and their form as a `pfdTimestamp`.

A write's revision is the store's time in milliseconds since 1970, or the last revision plus one if that is more.
"""

from datetime import UTC, datetime, timedelta

NEXT_REVISION = 0
"""Stands, in a value that is about to be written, for the revision that the store will give the write.

It is stored as 0. `pfdf.store.records` puts the write's revision in its place when it reads the value back.
"""

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)


def timestamp(revision: int) -> str:
    """Write a revision as a date, such as `2025-01-31T12:00:00.250Z`."""
    moment = _EPOCH + revision * _MILLISECOND
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def revision_at(text: str) -> int | None:
    """The revision that a timestamp names, however it is spelt.

    It is None if the text is no date, has no time zone, or falls between two milliseconds.
    """
    try:
        moment = datetime.fromisoformat(text.upper())  # RFC 3339 also allows `t` and `z`.
        revision, remainder = divmod(moment - _EPOCH, _MILLISECOND)
    except (ValueError, TypeError, OverflowError):
        return None
    return None if remainder else revision
