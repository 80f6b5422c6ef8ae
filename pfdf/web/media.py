"""Media types: what a client accepts, and what it says that it sends."""

from functools import lru_cache

from werkzeug.datastructures import MIMEAccept
from werkzeug.http import parse_accept_header, parse_options_header

from pfdf.errors import Fault, Problem
from pfdf.web.codings import GZIP
from pfdf.web.exchange import JSON, Exchange
from pfdf.web.operations import MERGE_PATCH


@lru_cache(maxsize=64)
def check_accept(header: bytes) -> None:
    """For a request whose answer has a body."""
    accepted = parse_accept_header(header.decode("latin-1"), MIMEAccept)
    if accepted and not MIMEAccept([(kind.partition(";")[0], quality) for kind, quality in accepted]).quality(JSON):
        reason = f"The answer is {JSON}."
        raise Problem(406, "NOT_ACCEPTABLE", reason, [Fault("header Accept", reason)])


def check_content_type(exchange: Exchange, strict: bool) -> None:
    expected = exchange.operation.media_type
    media_type, options = parse_options_header(exchange.header(b"content-type").lower())
    headers = {"Accept-Patch": MERGE_PATCH} if expected == MERGE_PATCH else {}
    tolerated = expected == MERGE_PATCH and media_type == JSON and not strict
    if (media_type != expected and not tolerated) or options.get("charset", "utf-8") not in ("utf-8", "utf8"):
        fault = Fault("header Content-Type", f"The body must be {expected} in UTF-8.")
    elif exchange.header(b"content-encoding").lower() not in ("", "identity", *GZIP):
        fault = Fault("header Content-Encoding", "The body must be gzip, or not compressed.")
        headers["Accept-Encoding"] = "gzip"  # Only for this fault, so that a client can tell the two apart.
    else:
        return
    raise Problem(415, "UNSUPPORTED_MEDIA_TYPE", fault.reason, [fault], headers)
