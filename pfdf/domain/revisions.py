"""Revisions order all writes. One is the store's time in milliseconds, or its predecessor plus one if that is more."""

from datetime import UTC, datetime, timedelta

NEXT = 0
"""In a value that is about to be written: the revision that the write will get."""

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)


def timestamp(revision: int) -> str:
    return (_EPOCH + revision * _MILLISECOND).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def revision_at(text: str) -> int | None:
    """The revision that a timestamp names, however it is spelt; None if it can name none."""
    try:
        revision, rest = divmod(datetime.fromisoformat(text.upper()) - _EPOCH, _MILLISECOND)
    except (ValueError, TypeError, OverflowError):
        return None
    return None if rest else revision
