"""Checks a request against its operation, and refuses it in 3GPP's form.

Connexion calls the two validators, and the fast lane calls the functions behind them. The checked values become the
arguments in the request's Exchange, from which the handler gets them. A query follows TS 29.501 clause 4.6.1.1.5.
"""

import re
from functools import lru_cache
from typing import Any
from urllib.parse import unquote_to_bytes

from connexion.datastructures import MediaTypeDict
from connexion.validators import AbstractRequestBodyValidator
from starlette.types import Receive, Scope
from werkzeug.http import parse_options_header

from pfdf.domain.pfds import MISSING
from pfdf.errors import BadRequest, Fault, Problem
from pfdf.web.bodies import GZIP_ENCODINGS, read_body_argument
from pfdf.web.exchange import EXCHANGE, JSON, Exchange
from pfdf.web.operations import MERGE_PATCH, Operation, Parameter

UNKNOWN_PARAMETER = "INVALID_QUERY_PARAM"

_MAX_INTEGER_DIGITS = 18  # So many always fit into 64 bits. A longer number stays text, which its schema refuses.

_MAX_CACHED_HEADERS = 64  # Clients send only a few different Accept headers, and parsing one would slow each Fetch.
_RANGES_WITH_JSON = (JSON, "application/*+json", "application/*", "*/*", "*")  # The most specific comes first.
_QUOTED_VALUE = re.compile(r'="[^"]*"')
_ZERO_QUALITY = re.compile(r"q=(0|0?\.0+|0\.)")
_READABLE_ENCODINGS = ("", "identity", *GZIP_ENCODINGS)


class _ParameterValidator:
    """Checks a request's path variables, headers and query. Connexion makes one for each request."""

    def __init__(self, *_definitions: object, **_options: object) -> None:
        """The request's Operation has these definitions already, compiled."""

    def validate(self, scope: Scope) -> None:
        exchange: Exchange = scope[EXCHANGE]
        read_path_and_headers(exchange)
        exchange.arguments |= read_query(exchange.operation, scope["query_string"])


class _BodyValidator(AbstractRequestBodyValidator):  # type: ignore[misc]
    """Reads and checks a request's JSON body. Connexion's option `strict_validation` is the setting PFDF_STRICT."""

    def __init__(self, *, strict_validation: bool, **options: Any) -> None:
        super().__init__(strict_validation=strict_validation, **options)
        self.is_strict = strict_validation

    async def wrap_receive(self, receive: Receive, *, scope: Scope) -> tuple[Receive, Scope]:
        await read_body_argument(scope[EXCHANGE], receive, self.is_strict)
        return receive, scope


VALIDATOR_MAP = {"parameter": _ParameterValidator, "body": MediaTypeDict({"*/*json": _BodyValidator})}


def read_path_and_headers(exchange: Exchange) -> None:
    """Check the path variables and the headers that the operation describes, and make them the handler's arguments."""
    for parameter in exchange.operation.path_and_header_parameters:
        if parameter.location == "path":
            place = f"{{{parameter.name}}}"  # as TS 29.571 clause 5.2.4.6 writes it
            text = exchange.arguments.get(parameter.argument_name)
        else:
            place = f"header {parameter.name}"
            key = parameter.name.lower().encode()
            text = exchange.header(key) if key in exchange.headers else None

        if text is not None:
            texts = [item.strip() for item in text.split(",")] if _is_list(parameter) else [text]
            try:
                exchange.arguments[parameter.argument_name] = _checked_value(parameter, texts)
            except ValueError as error:
                kind = "MANDATORY" if parameter.is_required else "OPTIONAL"
                raise BadRequest(f"{kind}_IE_INCORRECT", Fault(place, str(error))) from error
        elif parameter.is_required:
            raise BadRequest(MISSING, Fault(place, "this header is required"))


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
                arguments[parameter.argument_name] = _checked_value(
                    parameter, _query_texts(parameter, raw_values[name])
                )
            except ValueError as error:
                kind = "MANDATORY" if parameter.is_required else "OPTIONAL"
                raise _refusal(f"{kind}_QUERY_PARAM_INCORRECT", name, str(error)) from error
        elif parameter.is_required:
            raise _refusal("MANDATORY_QUERY_PARAM_MISSING", name, "this parameter is required")
    return arguments


def _query_texts(parameter: Parameter, raw_values: list[bytes]) -> list[str]:
    """Decode what was given for one parameter. A list is separated by commas, or repeats the parameter, or both."""
    if not _is_list(parameter):
        if len(raw_values) > 1:
            raise ValueError("this parameter may be given only once")
        return [_decode(_unescape(raw_values[0]))]
    joined = b",".join(raw_values)
    if b"%" not in joined and b"+" not in joined:
        return _decode(joined).split(",")  # A Fetch may name thousands of ids, and this makes no call for each.
    # Split before unescaping, so that an escaped comma stays within its item.
    return [_decode(_unescape(item)) for item in joined.split(b",")]


def _checked_value(parameter: Parameter, texts: list[str]) -> list[str] | str | int:
    """A parameter's value from its text, or from its items' texts. Raise ValueError with the reason if it is wrong."""
    value: list[str] | str | int = texts if _is_list(parameter) else texts[0]
    value_type = parameter.schema.inlined.get("type")
    if value_type == "integer" and texts[0].isdecimal() and len(texts[0]) <= _MAX_INTEGER_DIGITS:
        value = int(texts[0])
    elif value_type == "boolean":
        value = {"true": True, "false": False}.get(texts[0], texts[0])
    try:
        parameter.schema.check(value)
    except BadRequest as error:
        raise ValueError(error.faults[0].reason) from error
    return value


def _is_list(parameter: Parameter) -> bool:
    return parameter.schema.inlined.get("type") == "array"


def _unescape(raw: bytes) -> bytes:
    return unquote_to_bytes(raw.replace(b"+", b" "))


def _decode(raw: bytes) -> str:
    try:
        return raw.decode()
    except UnicodeDecodeError:
        raise ValueError("the value is not UTF-8") from None


def _refusal(cause: str, parameter_name: str, reason: str) -> BadRequest:
    return BadRequest(cause, Fault(f"query {parameter_name}", reason))


@lru_cache(maxsize=_MAX_CACHED_HEADERS)
def check_accept(header: bytes) -> None:
    """Raise a 406 if an Accept header rules JSON out. Call it only for a request whose answer has a body."""
    is_wanted = _media_ranges(header.decode("latin-1"))
    for media_range in _RANGES_WITH_JSON:
        if media_range in is_wanted:
            allows_json = is_wanted[media_range]
            break
    else:
        allows_json = not is_wanted
    if not allows_json:
        reason = f"The answer is {JSON}."
        raise Problem(406, "NOT_ACCEPTABLE", reason, [Fault("header Accept", reason)])


def _media_ranges(accept: str) -> dict[str, bool]:
    """The media ranges in an Accept header, each with whether it is wanted. Only a quality of zero says it is not.

    Clients write this header carelessly, as in Java's `*; q=.2`. So any separator serves, and other words are skipped.
    """
    text = "=".join(part.strip() for part in accept.lower().split("="))
    text = _QUOTED_VALUE.sub("=", text)
    text = re.sub(r"q=0,(?=\d)", "q=0.", text)  # Some locales write a decimal comma.

    is_wanted = {}
    media_range = None
    for word in re.split(r"[\s,;\"']+", text):
        if word == "*" or ("/" in word and "=" not in word):
            media_range = word
            is_wanted[media_range] = True
        elif media_range and _ZERO_QUALITY.fullmatch(word):
            is_wanted[media_range] = False
    return is_wanted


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
