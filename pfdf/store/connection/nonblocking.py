"""One connection from the event loop to the store, for the replica's reads."""

import asyncio
from typing import Any

import redis
import redis.asyncio
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

from pfdf.errors import StoreUnavailable
from pfdf.store.connection.blocking import Connection
from pfdf.store.connection.scripts import Script
from pfdf.store.connection.topology import Address

TICK = 0.25  # seconds


class Line:
    def __init__(self, connection: Connection) -> None:
        self._source = connection
        self._open: tuple[Address, Any] | None = None

    async def ask(self, ticks: int, *command: Any) -> Any:
        """Waits that many ticks for the answer.

        A tick that a busy event loop stretches still counts as one, so our own load is not taken for a hung store.
        """
        loop = asyncio.get_running_loop()
        limit = asyncio.timeout(None)
        timer: asyncio.TimerHandle

        def tick(left: int) -> None:
            nonlocal timer
            if left:
                timer = loop.call_later(TICK, tick, left - 1)
            else:
                limit.reschedule(0)

        timer = loop.call_later(TICK, tick, ticks - 1)
        try:
            async with limit:
                return await self._exchange(command)
        except redis.exceptions.NoScriptError:
            raise
        except (redis.RedisError, OSError) as error:
            await self.close()
            raise StoreUnavailable(str(error) or "the store did not answer in time") from error
        finally:
            timer.cancel()

    async def run(self, ticks: int, script: Script, keys: list[str], *arguments: Any) -> Any:
        try:
            return await self.ask(ticks, "EVALSHA", script.digest, len(keys), *keys, *arguments)
        except redis.exceptions.NoScriptError:
            return await self.ask(ticks, "EVAL", script.source, len(keys), *keys, *arguments)

    async def close(self) -> None:
        if self._open:
            connection, self._open = self._open[1], None
            await connection.disconnect(nowait=True)

    async def _exchange(self, command: tuple[Any, ...]) -> Any:
        address = self._source.address
        if address is None:
            raise redis.ConnectionError("the store has not been located")
        if self._open and self._open[0] == address:
            try:
                await self._open[1].send_command(*command)
                return await self._open[1].read_response()
            except redis.ConnectionError:  # The store restarted since the last use. Reads are safe to repeat.
                pass
        await self.close()
        name, options = self._source.topology.connection_to(address)
        options |= {"socket_timeout": None, "socket_connect_timeout": None, "retry": Retry(NoBackoff(), 0)}
        connection = getattr(redis.asyncio, name)(**options)
        self._open = address, connection
        await connection.send_command(*command)
        return await connection.read_response()
