"""The steps of an operation, which are all that the client's core and its transports know of each other.

An operation, such as a Fetch, is a generator that does no I/O. It yields each `Exchange` or `Pause` that it needs, and
returns its result. A transport carries the steps out, and sends back each `Reply`. So one operation serves both the
blocking clients and the asynchronous ones.
"""

from collections.abc import Generator, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

Result = TypeVar("Result")


class Headers(Mapping[str, str]):
    """An answer's headers, which can be looked up in any letter case."""

    def __init__(self, fields: Iterable[tuple[bytes, bytes]]) -> None:
        self._values = {name.decode("latin-1").lower(): value.decode("latin-1") for name, value in fields}

    def __getitem__(self, name: str) -> str:
        return self._values[name.lower()]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


class Exchange(NamedTuple):
    """The step of sending one HTTP request once. It results in a `Reply` or a `NoReply`."""

    method: str
    url: str
    headers: Mapping[str, str]
    content: bytes | None
    http2: bool
    """With TLS, whether to offer HTTP/2. Without TLS, whether to speak it at once."""
    timeout_seconds: float
    max_reply_bytes: float


class Pause(NamedTuple):
    """The step of waiting."""

    seconds: float


class Reply(NamedTuple):
    """An HTTP response, as it came."""

    status: int
    headers: Headers
    content: bytes


class NoReply(NamedTuple):
    """Why an exchange failed."""

    reason: str
    connection_broke: bool = False
    """Whether the connection was made, and then lost. Only then is it worth trying again at once."""


Steps = Generator[Exchange | Pause, Any, Result]
"""An operation that results in a `Result`."""
