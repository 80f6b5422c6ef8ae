"""Asks Sentinels for the primary. One that is cut off goes on naming the old one, so a majority must answer."""

from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import redis

Address = tuple[str, int]
_STRAGGLERS = 0.05  # seconds for which the rest are heard once there is a majority


class _Vote(NamedTuple):
    epoch: int
    primary: Address
    voter: bytes
    others: list[Address]


class Sentinels:
    def __init__(self, seeds: Sequence[Address], name: str, connect: Callable[[Address], Any], timeout: float) -> None:
        self._seeds, self._name, self._connect, self._timeout = seeds, name, connect, timeout
        self._clients: dict[Address, Any] = {}
        self._discovered: list[Address] = []

    def primary(self) -> Address:
        """As the latest failover that any of a majority knows of left it."""
        votes: dict[bytes, _Vote] = {}
        failure = self._poll(self._seeds, votes)
        if not _majority(votes) and (more := [each for each in self._discovered if each not in self._seeds]):
            self._poll(more, votes)
        if not votes:
            raise failure
        if not _majority(votes):
            raise redis.ConnectionError(f"only {len(votes)} of {_electorate(votes)} Sentinels answer: no majority")
        return max(votes.values(), key=lambda vote: vote.epoch).primary

    def close(self) -> None:
        for client in self._clients.values():
            client.connection_pool.disconnect()

    def _poll(self, addresses: Sequence[Address], votes: dict[bytes, _Vote]) -> Exception:
        """Adds their votes, and returns the last reason why one gave none."""
        failure: Exception = redis.ConnectionError("no Sentinel answers")
        threads = ThreadPoolExecutor(len(addresses))
        pending: set[Future[_Vote]] = {threads.submit(self._ask, address) for address in addresses}
        threads.shutdown(wait=False)
        while pending:
            done, pending = wait(pending, _STRAGGLERS if _majority(votes) else 4 * self._timeout, FIRST_COMPLETED)
            if not done:
                break
            for each in done:
                try:
                    vote = each.result()
                except (redis.RedisError, OSError) as error:
                    failure = error
                else:
                    votes[vote.voter], self._discovered = vote, vote.others
        return failure

    def _ask(self, address: Address) -> _Vote:
        if address not in self._clients:
            self._clients[address] = self._connect(address)
        pipeline = self._clients[address].pipeline(transaction=False)
        for question in ("MASTER", "GET-MASTER-ADDR-BY-NAME", "SENTINELS"):  # The epoch first: it must not be newer.
            pipeline.execute_command("SENTINEL", question, self._name)
        master, found, others, voter = pipeline.execute_command("SENTINEL", "MYID").execute(raise_on_error=False)
        if not found:
            raise redis.ConnectionError(f"the Sentinel knows no master named {self._name}")
        for answer in (found, master, others):
            if isinstance(answer, Exception):
                raise answer
        return _Vote(
            int(_fields(master)[b"config-epoch"]),
            (found[0].decode(), int(found[1])),
            voter if isinstance(voter, bytes) else repr(address).encode(),  # Before Redis 6.2 there is no MYID.
            [(each[b"ip"].decode(), int(each[b"port"])) for each in map(_fields, others)],
        )


def _fields(flat: list[bytes]) -> dict[bytes, bytes]:
    return dict(zip(flat[::2], flat[1::2], strict=True))


def _electorate(votes: dict[bytes, _Vote]) -> int:
    return max([len(votes), *(1 + len(vote.others) for vote in votes.values())])


def _majority(votes: dict[bytes, _Vote]) -> bool:
    return 2 * len(votes) > _electorate(votes)
