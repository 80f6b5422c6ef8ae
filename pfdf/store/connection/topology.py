"""Finds the store's primary: the one server that holds our keys, be it alone, behind Sentinels or in a Cluster."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, NamedTuple

import redis
import redis.asyncio
from redis.backoff import NoBackoff
from redis.retry import Retry

from pfdf.errors import SetupError
from pfdf.store.connection.protocol import ReplyParser, as_dict
from pfdf.store.connection.timeouts import DEFAULT_TIMEOUT_SECONDS, Timeouts, WaitingClient
from pfdf.store.connection.tls_names import AsyncTlsConnection, TlsConnection, TlsNames
from pfdf.store.connection.url import CLUSTER, SENTINEL, StoreAddress, UnescapedPassword, parse_store_url

_MAX_CONNECTIONS = 10_000  # More than a process has threads, so that a pool never refuses one.
_PROTOCOL_VERSION = 2  # Our code reads replies in the shapes of RESP2.

# These times are multiples of the store's timeout.
_SENTINEL_TIMEOUT_FACTOR = 0.75
_CLUSTER_NODE_TIMEOUT_FACTOR = 1 / 3  # Short, since the nodes are asked one after another.
_SENTINEL_ANSWER_LIFETIME_FACTOR = 1.25  # Long enough to ask the Sentinels again before it has run out.

_HOW_TO_ESCAPE = "write # as %23, / as %2F, ? as %3F, @ as %40, % as %25, & as %26, + as %2B and a space as %20"

_WAIT_AFTER_MAJORITY_SECONDS = 0.05  # The others are still heard, but one that hangs must not hold us up.
_MAX_POLLING_THREADS = 1000  # They start only when needed. No question must queue behind one to a Sentinel that hangs.
_TIMEOUTS_IN_A_POLL = 4  # Asking takes several steps, such as connecting and logging in, and each has a timeout.


class _ClusterNode(NamedTuple):
    """A node as CLUSTER SLOTS describes it."""

    address: StoreAddress
    hostname: str
    """The name that it announces beside its address, or empty."""


class Topology:
    """The servers that a URL leads to. It finds the primary among them, and makes clients for any of them.

    `sample_key` is any one of our keys. In a Cluster they all lie in one slot, so one of them finds the node.
    A URL that cannot be used raises SetupError.
    """

    def __init__(self, url: str, sample_key: str, timeout: float = DEFAULT_TIMEOUT_SECONDS) -> None:
        self.url = url
        self._sample_key = sample_key
        self._timeout = timeout
        try:
            self._parsed_url = parse_store_url(url)
            self._tls_names = TlsNames(self._parsed_url.seeds)
            self._check_options()
        except UnescapedPassword:
            raise SetupError(f"PFDF_REDIS_URL: the password is not escaped: {_HOW_TO_ESCAPE}") from None
        except (ValueError, TypeError, redis.RedisError):
            # The error's own text may quote the password, so it must not even appear in a traceback.
            raise SetupError(
                "PFDF_REDIS_URL: expected redis://host:port/db, rediss://..., unix://path, "
                "redis+sentinel://host:port,host:port/name or redis+cluster://host:port, with known options. "
                f"A password must be escaped: {_HOW_TO_ESCAPE}"
            ) from None

        self.kind = self._parsed_url.kind
        """Either "sentinel" or "cluster", or empty for a single server."""
        self._seeds = self._parsed_url.seeds  # Whom to ask for the primary. In a Cluster, we learn of more.
        self._sentinels = Sentinels(
            self._seeds, self._parsed_url.master_name, self._sentinel_client, _SENTINEL_TIMEOUT_FACTOR * timeout
        )

    def __str__(self) -> str:
        """Where the store is, without any password, for messages."""
        if socket_path := self._parsed_url.options.get("path"):
            return str(socket_path)
        return ",".join(f"{seed.host}:{seed.port}" for seed in self._seeds)

    @property
    def async_connection_class(self) -> Any:
        """The class that makes connections for the event loop."""
        if self._parsed_url.uses_tls:
            return AsyncTlsConnection
        return getattr(redis.asyncio, self._parsed_url.connection_class_name)

    @property
    def primary_lifetime(self) -> float:
        """For how many seconds the result of `find_primary` may be trusted.

        Behind Sentinels, a primary that was replaced may go on taking writes. In a Cluster, it steps down by itself.
        """
        if self.kind == SENTINEL:
            return _SENTINEL_ANSWER_LIFETIME_FACTOR * self._timeout
        return math.inf

    def find_primary(self) -> StoreAddress:
        """Ask which server is the primary now. Raises RedisError or OSError if nobody can say."""
        if self.kind == SENTINEL:
            return self._sentinels.find_primary()
        if self.kind == CLUSTER:
            return self._find_primary_in_cluster()
        return self._seeds[0]

    def connection_options(self, address: StoreAddress) -> dict[str, Any]:
        """The arguments with which our connection class, blocking or not, connects to that server."""
        options = self._parsed_url.options | {"protocol": _PROTOCOL_VERSION}
        if "path" not in options:
            options["host"] = address.host
            options["port"] = address.port
        if self._parsed_url.uses_tls:
            options["tls_names"] = self._tls_names
        return options

    def make_client(
        self, address: StoreAddress, timeout: float, timeouts: Timeouts | None = None, **option_overrides: Any
    ) -> redis.Redis:
        """Make a blocking client for one server. With `timeouts`, it waits longer for large requests and long jobs.

        It never repeats a command after a failed connection, since the first try may have been carried out.
        """
        options = self.connection_options(address)
        options["socket_timeout"] = timeout
        options["socket_connect_timeout"] = timeout
        options["parser_class"] = ReplyParser
        options.update(option_overrides)
        connection_class = getattr(redis, self._parsed_url.connection_class_name)
        if self._parsed_url.uses_tls:
            connection_class = TlsConnection
        if timeouts:
            connection_class = timeouts.extend_connection_class(connection_class)
        pool = redis.ConnectionPool(connection_class, _MAX_CONNECTIONS, retry=Retry(NoBackoff(), 0), **options)
        return WaitingClient(pool, timeouts) if timeouts else redis.Redis(connection_pool=pool)

    def close(self) -> None:
        """Close the connections to Sentinels."""
        self._sentinels.close()

    def _check_options(self) -> None:
        """Have redis-py refuse options that it does not know. This makes a connection object, but does not connect."""
        client = self.make_client(self._parsed_url.seeds[0], self._timeout)
        client.connection_pool.make_connection()

    def _sentinel_client(self, address: StoreAddress) -> redis.Redis:
        timeout = _SENTINEL_TIMEOUT_FACTOR * self._timeout
        return self.make_client(address, timeout, None, db=0, **self._parsed_url.sentinel_login)

    def _find_primary_in_cluster(self) -> StoreAddress:
        """Ask one seed after another. The one that answers is asked first the next time."""
        last_error: Exception = redis.ConnectionError("no server answers")
        for seed in self._seeds:
            try:
                primary = self._ask_cluster_node(seed)
            except (redis.RedisError, OSError) as error:
                last_error = error
            else:
                other_seeds = [other for other in self._seeds if other != seed]
                self._seeds = [seed, *other_seeds]
                return primary
        raise last_error

    def _ask_cluster_node(self, seed: StoreAddress) -> StoreAddress:
        """Ask one node of the Cluster which node is the primary for our slot."""
        with self._cluster_node_client(seed) as client:
            cluster_info = client.execute_command("CLUSTER", "INFO")
            if b"cluster_state:ok" not in cluster_info:  # This node may be cut off from the rest.
                raise redis.ConnectionError("the Cluster is down")
            our_slot = client.execute_command("CLUSTER", "KEYSLOT", self._sample_key)
            slot_ranges = client.execute_command("CLUSTER", "SLOTS")

        for first_slot, last_slot, *nodes in slot_ranges:
            if first_slot <= our_slot <= last_slot:
                addresses = []  # The primary comes first, then its replicas.
                for entry in nodes:
                    node = _parse_cluster_node(entry, seed)
                    self._tls_names.note_announced(node.address, node.hostname)
                    addresses.append(node.address)
                # They all become seeds, since the only seed in the URL may be the node that dies.
                self._seeds = list(dict.fromkeys([*self._seeds, *addresses]))
                return addresses[0]
        raise redis.ConnectionError("no node of the Cluster serves our slot")

    @contextmanager
    def _cluster_node_client(self, address: StoreAddress) -> Iterator[Any]:
        client = self.make_client(address, _CLUSTER_NODE_TIMEOUT_FACTOR * self._timeout)
        try:
            yield client
        finally:
            client.connection_pool.disconnect()


def _parse_cluster_node(entry: list[Any], asked_node: StoreAddress) -> _ClusterNode:
    """Read `[host, port, id, details]`. The details, `[name, value, ...]`, exist from Redis 7.0 on."""
    host, port, *rest = entry
    names_and_values = rest[1] if len(rest) > 1 else []
    details = as_dict(names_and_values)
    if host == b"?":  # The Cluster is set to give hostnames, and this node has none.
        host = details.get(b"ip")
    address = StoreAddress(host.decode() if host else asked_node.host, port)  # No host means that of the asked node.
    return _ClusterNode(address, details.get(b"hostname", b"").decode())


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

    A Sentinel that is cut off from the others goes on naming the old primary after a failover. So a majority of all
    Sentinels must answer, and the one among them that knows of the latest failover is believed.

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
        self._thread_pools: dict[int, ThreadPoolExecutor] = {}  # By process id, since threads do not survive a fork.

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
        """Close the connections and end the threads. A later poll starts new ones."""
        for client in self._clients.values():
            client.connection_pool.disconnect()
        self._thread_pools = {}  # A pool that is dropped ends its threads, and a poll under way can still use it.

    def _thread_pool(self) -> ThreadPoolExecutor:
        thread_pool = self._thread_pools.get(os.getpid())
        if thread_pool is None:
            thread_pool = ThreadPoolExecutor(_MAX_POLLING_THREADS, thread_name_prefix="sentinel")
            self._thread_pools[os.getpid()] = thread_pool
        return thread_pool

    def _poll(self, addresses: Sequence[StoreAddress], votes: _Votes) -> Exception:
        """Ask these Sentinels all at once, and add their answers to `votes`. Return the last reason why one failed."""
        last_error: Exception = redis.ConnectionError("no Sentinel answers")
        threads = self._thread_pool()
        unanswered: set[Future[_Vote]] = {threads.submit(self._ask, address) for address in addresses}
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
