"""Checks the media types of a request: what the client accepts, and what it says that it sends."""

from functools import lru_cache

from werkzeug.datastructures import MIMEAccept
from werkzeug.http import parse_accept_header, parse_options_header

from pfdf.errors import Fault, Problem
from pfdf.web.exchange import JSON, Exchange
from pfdf.web.gzip_bodies import GZIP_ENCODINGS
from pfdf.web.operations import MERGE_PATCH

_MAX_CACHED_HEADERS = 64  # Clients send only a few different Accept headers, and parsing one would slow each Fetch.
_READABLE_ENCODINGS = ("", "identity", *GZIP_ENCODINGS)


@lru_cache(maxsize=_MAX_CACHED_HEADERS)
def check_accept(header: bytes) -> None:
    """Raise a 406 if an Accept header rules JSON out. Call it only for a request whose answer has a body."""
    accepted = parse_accept_header(header.decode("latin-1"), MIMEAccept)
    if not accepted:
        return
    # Werkzeug would not match "application/json; charset=utf-8" with JSON, so the parameters are dropped.
    bare_types = MIMEAccept([(media_type.partition(";")[0], quality) for media_type, quality in accepted])
    if not bare_types.quality(JSON):
        reason = f"The answer is {JSON}."
        raise Problem(406, "NOT_ACCEPTABLE", reason, [Fault("header Accept", reason)])


def check_content_type(exchange: Exchange, strict: bool) -> None:
    """Raise a 415 unless the body has its operation's media type, is in UTF-8, and is gzip or not compressed.

    Unless `strict`, a merge patch may also call itself plain JSON.
    """
    expected_type = exchange.operation.media_type
    stated_type, options = parse_options_header(exchange.header(b"content-type").lower())
    is_patch = expected_type == MERGE_PATCH
    answer_headers = {"Accept-Patch": MERGE_PATCH} if is_patch else {}

    is_right_type = stated_type == expected_type or (is_patch and stated_type == JSON and not strict)
    is_utf8 = options.get("charset", "utf-8") in ("utf-8", "utf8")
    if not (is_right_type and is_utf8):
        raise _unsupported("Content-Type", f"The body must be {expected_type} in UTF-8.", answer_headers)

    if exchange.header(b"content-encoding").lower() not in _READABLE_ENCODINGS:
        answer_headers["Accept-Encoding"] = "gzip"  # Only for this fault, so that a client can tell the two apart.
        raise _unsupported("Content-Encoding", "The body must be gzip, or not compressed.", answer_headers)


def _unsupported(faulty_header: str, reason: str, answer_headers: dict[str, str]) -> Problem:
    return Problem(415, "UNSUPPORTED_MEDIA_TYPE", reason, [Fault(f"header {faulty_header}", reason)], answer_headers)
