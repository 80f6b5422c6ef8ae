"""The headers of TS 29.500 that pfdf reads from a request. A header is parsed only when it is asked for.

In If-Match and If-None-Match (RFC 9110 section 13), an entity tag is kept with its quotation marks, as in `"1a2b"`.
A weak tag, such as `W/"1a2b"`, stands for several versions that mean the same. `pfdf.domain.entity_tags` makes ours.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

from pfdf.domain.headers import timing
from pfdf.domain.headers.binding import routing_binding
from pfdf.errors import BadRequest, Fault, Problem

WEAK_PREFIX = "W/"

_ANY = "*"
_ENTITY_TAG = re.compile(r'(?:W/)?"[\x21\x23-\x7e\x80-\xff]*"')


class Preconditions(NamedTuple):
    """The entity tags that each of the two headers lists, or `*` alone. None means that the header is absent."""

    if_match: frozenset[str] | None = None
    if_none_match: frozenset[str] | None = None

    @property
    def are_given(self) -> bool:
        """Whether the request has either header."""
        return self.if_match is not None or self.if_none_match is not None

    def check_write(self, present_tag: str | None) -> None:
        """Raise a 412 unless a write may go on.

        `present_tag` is that of the resource, which must exist. Pass None for one that has no tag, such as a
        collection. Only `*` matches that, so a write to it that lists tags in If-Match always fails.
        """
        self._check_if_match(present_tag)
        if self._client_has(present_tag):
            raise _failed("If-None-Match", "The resource has a version that If-None-Match rules out.")

    def is_not_modified(self, present_tag: str) -> bool:
        """Whether a read is to be answered with 304. Raise a 412 if If-Match names only other versions."""
        self._check_if_match(present_tag)
        return self._client_has(present_tag)

    def _check_if_match(self, present_tag: str | None) -> None:
        """If-Match compares strongly: a weak tag matches nothing, not even itself."""
        if self.if_match is None or _ANY in self.if_match:
            return
        if present_tag is None or present_tag.startswith(WEAK_PREFIX):
            raise _failed("If-Match", "This resource has no strong entity tag, so If-Match can only be *.")
        if present_tag not in self.if_match:
            raise _failed("If-Match", "If-Match does not name the present version of this resource.")

    def _client_has(self, present_tag: str | None) -> bool:
        """If-None-Match compares weakly: `"1a2b"` and `W/"1a2b"` match each other."""
        if self.if_none_match is None:
            return False
        if _ANY in self.if_none_match:
            return True
        if present_tag is None:
            return False
        strong_form = present_tag.removeprefix(WEAK_PREFIX)
        return strong_form in self.if_none_match or WEAK_PREFIX + strong_form in self.if_none_match


def read_preconditions(if_match: str | None, if_none_match: str | None) -> Preconditions:
    """Parse the two headers. Raise BadRequest if one is malformed, since to ignore it could overwrite a change."""
    return Preconditions(_read_tags("If-Match", if_match), _read_tags("If-None-Match", if_none_match))


def _read_tags(header_name: str, value: str | None) -> frozenset[str] | None:
    if value is None:
        return None
    if value.strip() == _ANY:
        return frozenset([_ANY])
    tags = _ENTITY_TAG.findall(value)
    rest = _ENTITY_TAG.sub("", value)
    if not tags or rest.strip(" \t,"):
        reason = 'this must be * or a list of entity tags, each in quotation marks like "1a2b"'
        raise BadRequest("INVALID_MSG_FORMAT", Fault(f"header {header_name}", reason))
    return frozenset(tags)


def _failed(header_name: str, reason: str) -> Problem:
    return Problem(412, "PRECONDITION_FAILED", reason, [Fault(f"header {header_name}", reason)])


class RequestHeaders:
    """The headers of one request, as pairs of a name in lower case and a value. A name may occur several times.

    A malformed value is ignored, unless the property says otherwise.
    """

    def __init__(self, pairs: Iterable[tuple[bytes, bytes]] = ()) -> None:
        self._pairs = pairs

    def value(self, name: str) -> str | None:
        """The value of a header, or None if it is absent. Repeated headers are joined with commas (RFC 9110, 5.3)."""
        wanted_name = name.lower().encode()
        values = [value for pair_name, value in self._pairs if pair_name == wanted_name]
        return b", ".join(values).decode("latin-1") if values else None

    @property
    def preconditions(self) -> Preconditions:
        """What If-Match and If-None-Match ask for. Raises BadRequest if either is malformed."""
        return read_preconditions(self.value("If-Match"), self.value("If-None-Match"))

    @property
    def expires_at(self) -> float | None:
        """When the client stops waiting for the answer, in seconds since 1970 (clause 6.11.2)."""
        return timing.expiry_time(self.value(timing.SENDER_TIMESTAMP), self.value(timing.MAX_RSP_TIME))

    @property
    def idempotency_key(self) -> str | None:
        """The key that a client gives to all tries of one request, in 3gpp-Sbi-Request-Info (clause 5.2.8)."""
        request_info = self.value("3gpp-Sbi-Request-Info") or ""
        for parameter in request_info.replace(",", ";").split(";"):
            name, _, value = parameter.partition("=")
            if name.strip().lower() == "idempotency-key":
                return value.strip(' \t"') or None
        return None

    @property
    def routing_binding(self) -> str | None:
        """The 3gpp-Sbi-Routing-Binding that the client's 3gpp-Sbi-Binding asks us to send with its notifications."""
        return routing_binding(self.value("3gpp-Sbi-Binding"))
