"""What a folder of official files defines, and whether one message agrees with it."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from urllib.parse import parse_qs, unquote, urlsplit

from tests.support.official import AF_FILE, SMF_FILE, Official

MAIN_FILES = {"af": AF_FILE, "smf": SMF_FILE}
_METHODS = ("get", "put", "post", "delete", "patch", "options", "head", "trace")


@dataclass(frozen=True)
class Exchange:
    """An operation or a notification that the files define. Each has one row in the report."""

    api: str
    name: str
    """Such as `GET /applications` or `notification NotificationPush`."""
    method: str = field(compare=False)
    target: str = field(compare=False)
    """An operation's path, or the expression for a notification's URI."""
    definition: dict = field(compare=False)
    """The Operation Object, with the parameters of its path added."""


@dataclass
class HttpMessage:
    """A request or a response. Only a request has a `url`."""

    headers: Mapping[str, str]
    content: bytes
    url: str = ""

    def header(self, name: str) -> str | None:
        return next((value for key, value in self.headers.items() if key.lower() == name.lower()), None)


class OfficialFiles(Official):
    """The files of one release. Each `..._faults` method yields a line for each way in which a message breaks them."""

    def title(self, api: str) -> str:
        return f"{MAIN_FILES[api]}, version {self._load(MAIN_FILES[api]).get('info', {}).get('version')}"

    def root(self, api: str) -> str:
        return self._load(MAIN_FILES[api])["servers"][0]["url"].removeprefix("{apiRoot}")

    def exchanges(self, api: str) -> list[Exchange]:
        """List an API's operations, and then its notifications."""
        operations = list(_operations_in(api, self._load(MAIN_FILES[api])["paths"]))
        notifications = []
        for operation in operations:
            for name, reference in operation.definition.get("callbacks", {}).items():
                _, callback = self._follow(MAIN_FILES[api], reference)
                notifications += _operations_in(api, callback, f"notification {name}")
        return operations + notifications

    def parameters(self, exchange: Exchange) -> list[dict]:
        file = MAIN_FILES[exchange.api]
        return [self._follow(file, parameter)[1] for parameter in exchange.definition["parameters"]]

    def request_faults(self, exchange: Exchange, request: HttpMessage, *, from_pfdf: bool) -> Iterator[str]:
        """A request of the scenario may have members of a later release. One that is `from_pfdf` may not."""
        query = parse_qs(urlsplit(request.url).query)
        for parameter in self.parameters(exchange):
            name = parameter["name"]
            is_present = {"path": True, "query": name in query, "header": request.header(name) is not None}
            if parameter.get("required") and not is_present.get(parameter["in"]):
                yield f"request: the files require the {parameter['in']} parameter {name}, which pfdf does not use"

        file, body = self._follow(MAIN_FILES[exchange.api], exchange.definition.get("requestBody", {}))
        if request.content or body.get("required"):
            for fault in self._body_faults(file, body, request, closed=from_pfdf):
                yield f"request: {fault}"

    def response_faults(self, exchange: Exchange, status: int, response: HttpMessage) -> Iterator[str]:
        responses = exchange.definition["responses"]
        reference = responses.get(str(status))
        if reference is None:
            if status < 400:  # TS 29.500 and TS 29.122 allow common errors that an operation does not list.
                yield f"response {status}: the files allow only {', '.join(responses)}"
            return
        file, stated = self._follow(MAIN_FILES[exchange.api], reference)
        for name, header in stated.get("headers", {}).items():
            if self._follow(file, header)[1].get("required") and response.header(name) is None:
                yield f"response {status}: the files require the header {name}, which pfdf does not send"
        if "content" in stated or (response.content and status < 400):
            for fault in self._body_faults(file, stated, response, closed=True):
                yield f"response {status}: {fault}"

    def _body_faults(self, file: str, stated: dict, message: HttpMessage, *, closed: bool) -> Iterator[str]:
        media_types = stated.get("content", {})
        media_type = message.header("Content-Type")
        if media_type not in media_types:
            yield f"the body is {media_type or 'absent'}, but the files ask for {' or '.join(media_types) or 'none'}"
            return
        try:
            self.check(file, media_types[media_type].get("schema", {}), json.loads(message.content), closed)
        except AssertionError as error:
            yield str(error)

    def _load(self, file: str) -> dict:
        """Some copies of the files refer to each other by URL, which stands for the file of that name."""
        return super()._load(unquote(urlsplit(file).path).rpartition("/")[2])


def _operations_in(api: str, paths: dict, name: str | None = None) -> Iterator[Exchange]:
    for path, path_item in paths.items():
        for method in (key for key in path_item if key in _METHODS):
            parameters = [*path_item.get("parameters", ()), *path_item[method].get("parameters", ())]
            definition = {**path_item[method], "parameters": parameters}
            yield Exchange(api, name or f"{method.upper()} {path}", method.upper(), path, definition)
