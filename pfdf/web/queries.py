"""Reads a query string by the rules of TS 29.501 clause 4.6.1.1.5."""

from typing import Any
from urllib.parse import unquote_to_bytes

from pfdf.errors import BadRequest, Fault
from pfdf.web.operations import Operation, Parameter


def read_query(operation: Operation, query: bytes) -> dict[str, Any]:
    """The handler's arguments. An unknown parameter is ignored on a read and refused on a write."""
    given: dict[str, list[bytes]] = {}
    for pair in filter(None, query.split(b"&")):
        name, _, value = pair.partition(b"=")
        given.setdefault(_unescaped(name).decode(errors="replace"), []).append(value)
    if operation.writes and (unknown := given.keys() - operation.query.keys()):
        raise BadRequest("INVALID_QUERY_PARAM", Fault(f"query {min(unknown)}", "this operation has no such parameter"))
    arguments = {}
    for key, parameter in operation.query.items():
        if key in given:
            try:
                arguments[parameter.argument] = _value(parameter, given[key])
            except ValueError as error:
                cause = f"{'MANDATORY' if parameter.required else 'OPTIONAL'}_QUERY_PARAM_INCORRECT"
                raise BadRequest(cause, Fault(f"query {key}", str(error))) from error
        elif parameter.required:
            raise BadRequest("MANDATORY_QUERY_PARAM_MISSING", Fault(f"query {key}", "this parameter is required"))
    return arguments


def _value(parameter: Parameter, values: list[bytes]) -> Any:
    value: Any
    if parameter.is_list:  # Split first, so that an escaped comma stays within its item.
        joined = b",".join(values)
        plain = b"%" not in joined and b"+" not in joined
        value = _text(joined).split(",") if plain else [_text(_unescaped(item)) for item in joined.split(b",")]
    elif len(values) > 1:
        raise ValueError("this parameter may be given only once")
    else:
        value = _text(_unescaped(values[0]))
        if parameter.schema.inlined.get("type") == "integer" and value.isdecimal() and len(value) < 19:
            value = int(value)
    try:
        parameter.schema.check(value)
    except BadRequest as error:
        raise ValueError(error.faults[0].reason) from error
    return value


def _unescaped(raw: bytes) -> bytes:
    return unquote_to_bytes(raw.replace(b"+", b" "))


def _text(raw: bytes) -> str:
    try:
        return raw.decode()
    except UnicodeDecodeError:
        raise ValueError("the value is not UTF-8") from None
