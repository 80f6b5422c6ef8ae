"""The headers of TS 29.500 that pfdf sends with a notification or a push, and those that it reads from the answer.

The HTTP client adds the two headers of `timing.py` itself, since they differ for each try of a request.

A subscriber's 3gpp-Sbi-Binding becomes the 3gpp-Sbi-Routing-Binding of its notifications (clause 6.12.4).
A binding names the NF instances that can take a notification in the subscriber's place, such as the other SMFs of its
set. pfdf only hands it back, and an SCP acts on it. The header is a list of binding indications, such as:

    bl=nf-set; nfset=set1.smfset.5gc.mnc012.mcc345; scope=callback; recoverytime="Tue, 04 Feb 2020 08:49:37 GMT"

The routing binding has only some of those parameters: `bl=nf-set; nfset=set1.smfset.5gc.mnc012.mcc345`.
"""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

from pfdf.domain.headers.oci import Oci, read_oci
from pfdf.domain.subscription import Subscription

_OCI = "3gpp-Sbi-Oci"
_BINDING = "3gpp-Sbi-Binding"
ANSWER_HEADERS = (_OCI, _BINDING)
"""The headers that `read_answer_headers` needs."""

_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.IGNORECASE | re.ASCII)

_MAX_HEADER_CHARACTERS = 4000  # The result is stored with the subscription, and sent with each notification.

_LEVELS = ("nf-instance", "nf-set", "nfservice-instance", "nfservice-set")
_ENTITIES = ("nfinst", "nfset", "nfservinst", "nfserviceset")  # An indication must name at least one of these.

_TOKEN = re.compile(r"[A-Za-z0-9!#$%&'*+.^_`|~-]+")
_QUOTED_PATH = re.compile(r'"/[A-Za-z0-9%/:@!$&\'()*+,;=._~-]*"')
# The parameters that a routing binding has after its level (clause 5.2.3.2.5), and the syntax of their values.
_ROUTING_PARAMETERS = {
    **dict.fromkeys((*_ENTITIES, "servname", "backupamfinst", "backupnf"), _TOKEN),
    "callback-uri-prefix": _QUOTED_PATH,
}

# The text between separators. A separator within quotation marks does not count.
BETWEEN_COMMAS = re.compile(r'(?:"[^"]*"|[^,])+')
BETWEEN_SEMICOLONS = re.compile(r'(?:"[^"]*"|[^;])+')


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


class _Parameter(NamedTuple):
    """One `name=value` of a binding indication."""

    name: str
    value: str


def routing_binding(binding_header: str | None) -> str | None:
    """The routing binding for the first indication that is about notifications and is well formed, if there is one."""
    if binding_header is None or len(binding_header) > _MAX_HEADER_CHARACTERS:
        return None
    for indication in BETWEEN_COMMAS.findall(binding_header):
        parameters = [_parse_parameter(text) for text in BETWEEN_SEMICOLONS.findall(indication)]
        if _is_for_notifications(parameters) and _is_well_formed(parameters):
            level = parameters[0]
            kept = [parameter for parameter in parameters if parameter.name in _ROUTING_PARAMETERS]
            return "; ".join(f"{parameter.name}={parameter.value}" for parameter in (level, *kept))
    return None


def bound_entities(routing_binding: str | None) -> dict[str, str]:
    """The parameters of a routing binding by name, such as `{"bl": "nf-set", "nfset": "set1"}`."""
    return dict(map(_parse_parameter, BETWEEN_SEMICOLONS.findall(routing_binding or "")))


def _parse_parameter(text: str) -> _Parameter:
    name, _, value = text.partition("=")
    return _Parameter(name.strip().lower(), value.strip())


def _is_for_notifications(parameters: list[_Parameter]) -> bool:
    scopes = [parameter.value for parameter in parameters if parameter.name == "scope"]
    return not scopes or "callback" in scopes


def _is_well_formed(parameters: list[_Parameter]) -> bool:
    """Whether an indication has a level and an entity, and all that we would send back is fit for a header."""
    if not any(parameter.name in _ENTITIES for parameter in parameters):
        return False
    level = parameters[0]
    if level.name != "bl" or level.value not in _LEVELS:
        return False
    for name, value in parameters:
        syntax = _ROUTING_PARAMETERS.get(name)
        if syntax and not syntax.fullmatch(value):
            return False
    return True
