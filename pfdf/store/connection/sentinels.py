"""Asks Redis Sentinels which server is the primary.

A Sentinel that is cut off from the others goes on naming the old primary after a failover. So one answer is not enough:
a majority of all Sentinels must answer, and the one among them that knows of the latest failover is believed.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import redis

from pfdf.store.connection.replies import as_dict
from pfdf.store.connection.url import StoreAddress

_WAIT_AFTER_MAJORITY_SECONDS = 0.05  # The others are still heard, but one that hangs must not hold us up.
_TIMEOUTS_IN_A_POLL = 4  # Asking takes several steps, such as connecting and logging in, and each has a timeout.


class _Vote(NamedTuple):
    """One Sentinel's answer to the question which server is the primary."""

    sentinel_id: bytes
    sentinel_address: StoreAddress
    primary: StoreAddress
    epoch: int
    """The number of the last failover that this Sentinel knows of."""
    other_sentinels: list[StoreAddress]


_Votes = dict[bytes, _Vote]
"""The votes by their Sentinels' ids, so that one which is reached under two addresses counts once."""


class Sentinels:
    """The Sentinels that watch the master called `master_name`.

    `seeds` are the addresses of some of them, and the others are learnt from their answers. `make_client` gives a
    client for an address, which waits `timeout` seconds for an answer.
    """

    def __init__(
        self,
        seeds: Sequence[StoreAddress],
        master_name: str,
        make_client: Callable[[StoreAddress], redis.Redis],
        timeout: float,
    ) -> None:
        self._seeds = seeds
        self._master_name = master_name
        self._make_client = make_client
        self._timeout = timeout
        self._clients: dict[StoreAddress, redis.Redis] = {}
        self._discovered: list[StoreAddress] = []  # All Sentinels, as the last one that answered knows them.

    def find_primary(self) -> StoreAddress:
        """Return the primary's address. Raises RedisError or OSError unless a majority of the Sentinels answer."""
        votes: _Votes = {}
        last_error = self._poll(self._seeds, votes)
        if not _is_majority(votes):
            not_yet_asked = [address for address in self._discovered if address not in self._seeds]
            if not_yet_asked:
                self._poll(not_yet_asked, votes)

        if not votes:
            raise last_error
        if not _is_majority(votes):
            raise redis.ConnectionError(f"only {len(votes)} of {_sentinel_count(votes)} Sentinels answer: no majority")
        latest_vote = max(votes.values(), key=lambda vote: vote.epoch)
        return latest_vote.primary

    def close(self) -> None:
        for client in self._clients.values():
            client.connection_pool.disconnect()

    def _poll(self, addresses: Sequence[StoreAddress], votes: _Votes) -> Exception:
        """Ask these Sentinels all at once, and add their answers to `votes`. Return the last reason why one failed."""
        last_error: Exception = redis.ConnectionError("no Sentinel answers")
        threads = ThreadPoolExecutor(len(addresses))
        unanswered: set[Future[_Vote]] = {threads.submit(self._ask, address) for address in addresses}
        threads.shutdown(wait=False)
        while unanswered:
            seconds = _WAIT_AFTER_MAJORITY_SECONDS if _is_majority(votes) else _TIMEOUTS_IN_A_POLL * self._timeout
            answers, unanswered = wait(unanswered, seconds, FIRST_COMPLETED)
            if not answers:
                break
            for answer in answers:
                try:
                    vote = answer.result()
                except (redis.RedisError, OSError) as error:
                    last_error = error
                else:
                    votes[vote.sentinel_id] = vote
                    self._discovered = [vote.sentinel_address, *vote.other_sentinels]
        return last_error

    def _ask(self, address: StoreAddress) -> _Vote:
        """Get one Sentinel's vote, in one round trip."""
        if address not in self._clients:
            self._clients[address] = self._make_client(address)
        pipeline: Any = self._clients[address].pipeline(transaction=False)
        # The epoch is read before the address. Otherwise, a failover in between would give the old primary a new epoch.
        pipeline.execute_command("SENTINEL", "MASTER", self._master_name)
        pipeline.execute_command("SENTINEL", "GET-MASTER-ADDR-BY-NAME", self._master_name)
        pipeline.execute_command("SENTINEL", "SENTINELS", self._master_name)
        pipeline.execute_command("SENTINEL", "MYID")
        master_state, primary, other_sentinels, sentinel_id = pipeline.execute(raise_on_error=False)

        if not primary:
            raise redis.ConnectionError(f"the Sentinel knows no master named {self._master_name}")
        for reply in (primary, master_state, other_sentinels):
            if isinstance(reply, Exception):
                raise reply
        if not isinstance(sentinel_id, bytes):  # Before Redis 6.2 there is no MYID.
            sentinel_id = repr(address).encode()

        host, port = primary
        return _Vote(
            sentinel_id=sentinel_id,
            sentinel_address=address,
            primary=StoreAddress(host.decode(), int(port)),
            epoch=int(as_dict(master_state)[b"config-epoch"]),
            other_sentinels=[_address_of(as_dict(sentinel)) for sentinel in other_sentinels],
        )


def _address_of(sentinel: dict[bytes, bytes]) -> StoreAddress:
    return StoreAddress(sentinel[b"ip"].decode(), int(sentinel[b"port"]))


def _sentinel_count(votes: _Votes) -> int:
    """How many Sentinels there are: the most that any voter knows of, itself included, and at least all that voted."""
    most_known = max((1 + len(vote.other_sentinels) for vote in votes.values()), default=0)
    return max(most_known, len(votes))


def _is_majority(votes: _Votes) -> bool:
    return 2 * len(votes) > _sentinel_count(votes)
