"""Makes a blocking client and an asynchronous one from the same operations."""

import functools
from collections.abc import Callable, Coroutine
from typing import Any, Concatenate, Generic, ParamSpec, Self, TypeVar

from pfdf.client.remote import Remote
from pfdf.client.steps import Result, Steps
from pfdf.client.transport import AsyncTransport, Transport

Operations = TypeVar("Operations")
Arguments = ParamSpec("Arguments")


class BlockingClient(Generic[Operations]):
    """A client whose calls block. `blocking` makes its methods."""

    def __init__(self, remote: Remote, operations: Operations) -> None:
        self._operations = operations
        self._transport = Transport(remote.tls_context)

    def close(self) -> None:
        """Close the connections to the PFDF, and any followers. A `with` block does this at its end."""
        self.__exit__(None, None, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self._transport.close()

    def _run(self, steps: Steps[Result]) -> Result:
        return self._transport.run(steps)


class AsyncClient(Generic[Operations]):
    """A client whose calls are awaited. `awaitable` makes its methods."""

    def __init__(self, remote: Remote, operations: Operations) -> None:
        self._operations = operations
        self._transport = AsyncTransport(remote.tls_context)

    async def aclose(self) -> None:
        """Close the connections to the PFDF. An `async with` block does this at its end."""
        await self._transport.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()


def blocking(
    operation: Callable[Concatenate[Operations, Arguments], Steps[Result]],
) -> Callable[Concatenate[BlockingClient[Operations], Arguments], Result]:
    """Make a method that takes an operation's arguments, runs it, and returns its result."""

    @functools.wraps(operation)
    def method(self: BlockingClient[Operations], /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return self._run(operation(self._operations, *args, **kwargs))

    return method


def awaitable(
    operation: Callable[Concatenate[Operations, Arguments], Steps[Result]],
) -> Callable[Concatenate[AsyncClient[Operations], Arguments], Coroutine[Any, Any, Result]]:
    """Make a coroutine method that takes an operation's arguments, runs it, and returns its result."""

    @functools.wraps(operation)
    async def method(self: AsyncClient[Operations], /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return await self._transport.run(operation(self._operations, *args, **kwargs))

    return method
