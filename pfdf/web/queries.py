"""Reads and validates a query string by the rules of TS 29.501 clause 4.6.1.1.5."""

from typing import Any
from urllib.parse import unquote_to_bytes

from pfdf.errors import BadRequest, Fault
from pfdf.web.operations import Operation, QueryParameter

UNKNOWN_PARAMETER = "INVALID_QUERY_PARAM"

_MAX_INTEGER_DIGITS = 18  # So many always fit into 64 bits. A longer number stays text, which its schema refuses.


def read_query(operation: Operation, query: bytes) -> dict[str, Any]:
    """Return the query's parameters as the handler's arguments, or raise BadRequest.

    An unknown parameter is ignored on a read, and refused on a write.
    """
    raw_values: dict[str, list[bytes]] = {}  # By name. They are still escaped, and a name may come more than once.
    for pair in filter(None, query.split(b"&")):
        raw_name, _, raw_value = pair.partition(b"=")
        name = _unescape(raw_name).decode(errors="replace")
        raw_values.setdefault(name, []).append(raw_value)

    if operation.writes:
        unknown_names = raw_values.keys() - operation.query_parameters.keys()
        if unknown_names:
            faults = [Fault(f"query {name}", "this operation has no such parameter") for name in sorted(unknown_names)]
            raise BadRequest(UNKNOWN_PARAMETER, *faults)

    arguments = {}
    for name, parameter in operation.query_parameters.items():
        if name in raw_values:
            try:
                arguments[parameter.argument_name] = _read_value(parameter, raw_values[name])
            except ValueError as error:
                kind = "MANDATORY" if parameter.is_required else "OPTIONAL"
                raise _refusal(f"{kind}_QUERY_PARAM_INCORRECT", name, str(error)) from error
        elif parameter.is_required:
            raise _refusal("MANDATORY_QUERY_PARAM_MISSING", name, "this parameter is required")
    return arguments


def _read_value(parameter: QueryParameter, raw_values: list[bytes]) -> list[str] | str | int:
    """Decode and validate what was given for one parameter. Raise ValueError with the reason if it is wrong."""
    value = _read_list(raw_values) if parameter.is_list else _read_single_value(parameter, raw_values)
    try:
        parameter.schema.check(value)
    except BadRequest as error:
        raise ValueError(error.faults[0].reason) from error
    return value


def _read_list(raw_values: list[bytes]) -> list[str]:
    """Read a list whose items are separated by commas, or given by repeating the parameter, or both."""
    joined = b",".join(raw_values)
    if b"%" not in joined and b"+" not in joined:
        return _decode(joined).split(",")  # A Fetch may name thousands of ids, and this makes no call for each.
    # Split before unescaping, so that an escaped comma stays within its item.
    return [_decode(_unescape(item)) for item in joined.split(b",")]


def _read_single_value(parameter: QueryParameter, raw_values: list[bytes]) -> str | int:
    if len(raw_values) > 1:
        raise ValueError("this parameter may be given only once")
    text = _decode(_unescape(raw_values[0]))
    if parameter.schema.inlined.get("type") == "integer" and text.isdecimal() and len(text) <= _MAX_INTEGER_DIGITS:
        return int(text)
    return text


def _unescape(raw: bytes) -> bytes:
    return unquote_to_bytes(raw.replace(b"+", b" "))


def _decode(raw: bytes) -> str:
    try:
        return raw.decode()
    except UnicodeDecodeError:
        raise ValueError("the value is not UTF-8") from None


def _refusal(cause: str, parameter_name: str, reason: str) -> BadRequest:
    return BadRequest(cause, Fault(f"query {parameter_name}", reason))
