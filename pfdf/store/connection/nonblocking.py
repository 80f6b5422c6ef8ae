"""One connection from the event loop to the store, for the replica's reads."""

import asyncio
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import redis
import redis.asyncio
from redis.asyncio.connection import DefaultParser
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

from pfdf.errors import StoreUnavailable
from pfdf.store.connection.blocking import Connection
from pfdf.store.connection.scripts import Script
from pfdf.store.connection.timeouts import TIMEOUT

TICK = 0.25  # seconds


class AsyncConnection:
    def __init__(self, connection: Connection) -> None:
        self._source = connection
        self._open: tuple[int, Any] | None = None
        self._silent = 0  # ticks
        line = self

        class Listening(DefaultParser):  # type: ignore[misc, valid-type]
            async def read_from_socket(self) -> None:
                await super().read_from_socket()
                line._silent = 0

        self._parser = Listening

    async def ask(self, ticks: int, *command: Any) -> Any:
        """Gives up after that many ticks without a byte, or more of them if the store's time-out is set longer.

        A tick that a busy event loop stretches still counts as one, so our own load is not taken for a hung store.
        """
        loop, timeouts = asyncio.get_running_loop(), self._source.timeouts
        limit = asyncio.timeout(None)
        timer: asyncio.TimerHandle
        excused: Callable[[], bool] | None = None

        def tick() -> None:
            nonlocal timer, excused
            self._silent += 1
            overdue = self._silent >= math.ceil(ticks * max(1, timeouts.timeout / TIMEOUT))
            excused = (excused or timeouts.excuse()) if overdue else None
            if not excused or excused():
                timer = loop.call_later(TICK, tick)
            else:
                limit.reschedule(0)

        self._silent, timer = 0, loop.call_later(TICK, tick)
        try:
            async with limit:
                while True:
                    try:
                        return await self._exchange(command)
                    except redis.ResponseError as error:
                        if not (str(error).startswith("BUSY") and timeouts.excuse()()):
                            raise
                    await asyncio.sleep(TICK)
        except redis.exceptions.NoScriptError:
            raise
        except (redis.RedisError, OSError) as error:
            if self._open and self._open[0] == self._source.generation:
                self._source.reset()
            await self.close()
            raise StoreUnavailable(str(error) or "the store did not answer in time") from error
        finally:
            timer.cancel()

    async def run(self, ticks: int, script: Script, keys: list[str], *arguments: Any) -> Any:
        try:
            return await self.ask(ticks, "EVALSHA", script.digest, len(keys), *keys, *arguments)
        except redis.exceptions.NoScriptError:
            return await self.ask(ticks, "EVAL", script.source, len(keys), *keys, *arguments)

    async def check_role(self, ticks: int) -> None:
        """Fails if the server has become a replica."""
        await self.ask(ticks)

    async def close(self) -> None:
        if self._open:
            connection, self._open = self._open[1], None
            await connection.disconnect(nowait=True)

    async def _exchange(self, command: tuple[Any, ...]) -> Any:
        source = self._source
        if not source.located:
            await asyncio.to_thread(source.locate, unless_located=True)
        if self._open and self._open[0] == source.generation:
            with suppress(redis.ConnectionError):  # The store restarted since the last use. Reads are safe to repeat.
                return await (_call(self._open[1], command) if command else self._refuse_a_replica(self._open[1]))
        await self.close()
        generation, address = source.generation, source.address
        assert address
        name, options = source.topology.connection_to(address)
        options |= {"socket_timeout": None, "socket_connect_timeout": None, "retry": Retry(NoBackoff(), 0)}
        connection = getattr(redis.asyncio, name)(**options, parser_class=self._parser)
        self._open = generation, connection
        await self._refuse_a_replica(connection)
        return await _call(connection, command) if command else None

    async def _refuse_a_replica(self, connection: Any) -> None:
        """A replica answers reads, perhaps with old data. It refuses a write even if that would change nothing."""
        try:
            await _call(connection, ("HDEL", self._source.keys.meta, ""))
        except redis.ReadOnlyError:
            raise redis.ReadOnlyError("the server is a replica, not the primary") from None
        except redis.ResponseError as error:
            if not str(error).startswith(("MISCONF", "NOREPLICAS")):  # These refuse writes, and still read rightly.
                raise


async def _call(connection: Any, command: tuple[Any, ...]) -> Any:
    await connection.send_command(*command)
    return await connection.read_response()
