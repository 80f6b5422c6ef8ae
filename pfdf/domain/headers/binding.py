"""Turns a subscriber's 3gpp-Sbi-Binding into the 3gpp-Sbi-Routing-Binding of its notifications (TS 29.500, 6.12.4).

A binding names the NF instances that can take a notification in the subscriber's place, such as the other SMFs of its
set. pfdf only hands it back, and an SCP acts on it. The header is a list of binding indications, such as:

    bl=nf-set; nfset=set1.smfset.5gc.mnc012.mcc345; scope=callback; recoverytime="Tue, 04 Feb 2020 08:49:37 GMT"

The routing binding has only some of those parameters: `bl=nf-set; nfset=set1.smfset.5gc.mnc012.mcc345`.
"""

import re
from typing import NamedTuple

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
