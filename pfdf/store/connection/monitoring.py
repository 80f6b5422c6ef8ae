"""The loops with which each worker keeps its `Connection` informed: of long jobs, and of where the primary is."""

import asyncio
from contextlib import suppress

from pfdf.errors import StoreUnavailable
from pfdf.store.connection.blocking import Connection
from pfdf.store.connection.nonblocking import AsyncConnection

# For how many ticks, of a quarter of a second each, the store may be silent
RECONNECTING_READ_TICKS = 12  # The read may have to connect and log in first.
BLOCKING_READ_TICKS = 8  # The store is meant to be silent for BLOCK_MILLISECONDS of these.

BLOCK_MILLISECONDS = 1000  # The longest wait for a stream's next entry, and so the time between health checks.
RETRY_SECONDS = 0.2  # Between attempts to reach a store that is unavailable.
_LOCATE_INTERVAL_SECONDS = 0.4  # Well within the time for which the primary's address is trusted.

_ONLY_NEW_ENTRIES = b"$"  # For XREAD, in place of the id after which to read.


async def follow_notices(connection: Connection) -> None:
    """Learn of other workers' long jobs before they make the store silent, until cancelled.

    A job's worker announces its start and end by notices in a stream. After each second without a notice, this checks
    that the server is still the primary.
    """
    reader = AsyncConnection(connection)
    last_notice_id = _ONLY_NEW_ENTRIES
    try:
        while True:
            try:
                last_notice_id = await _read_notices(connection, reader, last_notice_id)
            except StoreUnavailable:
                last_notice_id = _ONLY_NEW_ENTRIES
                await asyncio.sleep(RETRY_SECONDS)
    finally:
        await reader.close()


async def _read_notices(connection: Connection, reader: AsyncConnection, last_notice_id: bytes) -> bytes:
    """Wait for the notices after the given one, and pass them to the timeouts. Return the id of the last."""
    command = ("XREAD", "BLOCK", BLOCK_MILLISECONDS, "STREAMS", connection.keys.notices, last_notice_id)
    streams = await reader.execute(command, BLOCKING_READ_TICKS)
    if not streams:
        await reader.check_role(RECONNECTING_READ_TICKS)
        return last_notice_id
    _stream_name, notices = streams[0]
    for notice_id, (job_id, seconds) in notices:
        connection.timeouts.expect_job(job_id.decode(), float(seconds))
        last_notice_id = notice_id
    return last_notice_id


async def follow_failovers(connection: Connection) -> None:
    """Keep asking the Sentinels or the Cluster where the primary is, until cancelled."""
    if not connection.topology.kind:
        return  # A single server has no failovers.
    while True:
        await asyncio.sleep(_LOCATE_INTERVAL_SECONDS)
        await locate_primary(connection)


async def locate_primary(connection: Connection) -> None:
    """Ask once where the primary is. A failure is left for the next request to report."""
    with suppress(StoreUnavailable):
        await asyncio.to_thread(connection.locate_primary)
