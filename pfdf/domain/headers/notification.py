"""The headers of TS 29.500 that pfdf sends with a notification or a push, and those that it reads from the answer.

The HTTP client adds the two headers of `timing.py` itself, since they differ for each try of a request.
"""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

from pfdf.domain.headers.binding import bound_entities, routing_binding
from pfdf.domain.headers.oci import Oci, read_oci
from pfdf.domain.subscription import Subscription

_OCI = "3gpp-Sbi-Oci"
_BINDING = "3gpp-Sbi-Binding"
ANSWER_HEADERS = (_OCI, _BINDING)
"""The headers that `read_answer_headers` needs."""

_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.IGNORECASE | re.ASCII)


class AnswerHeaders(NamedTuple):
    """What the headers of an SMF's answer ask of us."""

    overloads: tuple[Oci, ...] = ()
    """The overload control information that applies to this subscription's notifications."""
    routing_binding: str | None = None
    """The routing binding for later notifications. None leaves it as it is."""


def notification_headers(
    subscription: Subscription, callback_name: str, user_agent: str, our_instance_id: str
) -> Mapping[str, str]:
    """The headers of a notification or a push."""
    return _headers(subscription.consumer, subscription.routing_binding, callback_name, user_agent, our_instance_id)


@lru_cache(maxsize=4096)
def _headers(
    consumer: str | None, binding: str | None, callback_name: str, user_agent: str, our_instance_id: str
) -> Mapping[str, str]:
    peer_info = f"srcinst={our_instance_id}"
    if smf_instance_id := _smf_instance_id(consumer, binding):
        peer_info += f"; dstinst={smf_instance_id}"
    headers = {
        "Content-Type": "application/json",
        "User-Agent": user_agent,
        "3gpp-Sbi-Callback": callback_name,
        "3gpp-Sbi-NF-Peer-Info": peer_info,  # clause 6.13.3
    }
    if binding:
        headers["3gpp-Sbi-Routing-Binding"] = binding  # clause 6.12.4
    return headers


def read_answer_headers(
    headers: Mapping[str, str], uri: str, present_binding: str | None, max_wait_seconds: float
) -> AnswerHeaders:
    """Read the answer to a request that was sent to `uri`. A malformed value is ignored.

    No overload is taken to last longer than `max_wait_seconds`, so that one wrong header cannot cut an SMF off.
    """
    new_binding = routing_binding(headers.get(_BINDING))
    overloads = tuple(
        oci._replace(validity_seconds=min(oci.validity_seconds, max_wait_seconds))
        for oci in read_oci(headers.get(_OCI))
        if oci.scope.covers(uri, new_binding or present_binding)
    )
    return AnswerHeaders(overloads, new_binding)


def _smf_instance_id(consumer: str | None, binding: str | None) -> str | None:
    """The NF instance that the binding names, or else the one that subscribed; None if neither is known."""
    name = bound_entities(binding).get("nfinst") or consumer or ""
    match = _UUID.search(name)  # A User-Agent has more around it, as in `SMF-<id>`.
    return match[0] if match else None
