"""The loop of `pfdf enforce`. One thread owns all state, and takes turns at four jobs:

1. It reads the packets that the kernel has copied, and gives connections their verdicts.
2. It takes in the PFDF's changes.
3. It has a second thread write the table and read the counters, since nft can take seconds.
4. It sweeps through the open connections, a few at a time.
"""

import asyncio
import os
import re
import select
import socket
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from ipaddress import ip_address
from itertools import islice
from queue import SimpleQueue
from typing import NamedTuple, Protocol

from pfdf.client.smf import Subscriber
from pfdf.errors import PfdfError, SetupError
from pfdf.matching.pfds import Pfds
from pfdf.packets.enforcing import counters
from pfdf.packets.enforcing.applications import EnforcedApplication
from pfdf.packets.enforcing.connections import Connections
from pfdf.packets.enforcing.conntrack import ConnectionKey, Conntrack
from pfdf.packets.enforcing.counts import Ledger, Totals
from pfdf.packets.enforcing.dns_watch import DnsWatch
from pfdf.packets.enforcing.kernel import Kernel
from pfdf.packets.enforcing.layout import DNS_ANSWERS, DNS_QUERIES
from pfdf.packets.enforcing.learnt import MAX_LOOKUPS
from pfdf.packets.enforcing.packet_log import LoggedPacket, PacketLog
from pfdf.packets.enforcing.policy import EnforcePolicy
from pfdf.packets.enforcing.rules import Rules
from pfdf.packets.enforcing.table import UPLINK, Table, address_text
from pfdf.packets.naming.packet import Packet, parse_packet

# So much of each job is done in one turn. Each takes some milliseconds.
_PACKETS_IN_A_TURN = 200
_SWEPT_IN_A_TURN = 30
_SWEEP_INTERVAL_SECONDS = 60  # When no PFD changes, a sweep only frees memory.
_MAX_REMARKS = 1000
_MAX_MENTIONED_RESOLVERS = 10
_FIRST_PACKET_PREFIX = re.compile(r"(?P<direction>uplink|downlink) (?P<guessed_number>[0-9]+)")
_DNS_PORT = 53
_DNS_OVER_TLS_PORT = 853

_CANCEL_SECONDS = 5  # For the subscriber's request that is under way


class Display(Protocol):
    """Shows the operator what happens."""

    def remark(self, line: str) -> None:
        """Show a warning."""

    def enforced(self, changes: Mapping[str, EnforcedApplication | None]) -> None:
        """Show the applications whose PFDs the kernel now has. None stands for one that was removed."""

    def counted(self, before: Totals, after: Totals) -> None:
        """Show how the counts have grown."""


class _Readings(NamedTuple):
    """The kernel's counters."""

    named: dict[str, counters.Amount]
    by_ue: list[counters.UeCounter]


class _KernelJob(NamedTuple):
    """A write of the table that is under way, with a reading of the counters if one was due."""

    future: Future[_Readings | None]
    changes: dict[str, EnforcedApplication | None]
    is_whole: bool
    """Whether it writes all of the table, and not only what differs."""


class Engine:
    """Enforces the PFDs that it is given. Other threads may call `change` and `stop`, and read its attributes."""

    def __init__(self, policy: EnforcePolicy, display: Display, interval_seconds: float) -> None:
        self._display = display
        self._interval_seconds = interval_seconds
        self._kernel = Kernel()
        self._earlier = self._kernel.applications()
        self.earlier_ids = [earlier.id for earlier in self._earlier]
        """The applications that an earlier run left in the table."""
        self.rules = Rules(policy, {earlier.id: earlier.number for earlier in self._earlier})
        self.packet_log = PacketLog()
        self._conntrack = Conntrack(policy.connection_mark_mask)
        self._ledger = Ledger(counts_each_ue=policy.counts_each_ue)
        self.connections = Connections(self.rules, self._conntrack, self._ledger)
        self._dns_watch = DnsWatch()
        self._resolvers = {ip_address(resolver).packed for resolver in policy.resolvers}
        self.totals = Totals()
        self.is_in_step = False
        """Whether the last write of the table succeeded."""

        self._inbox: SimpleQueue[tuple[str, Pfds]] = SimpleQueue()
        self._wake_up = os.eventfd(0, os.EFD_NONBLOCK)
        self._is_stopping = False
        self._unwritten: dict[str, EnforcedApplication | None] = {}  # Changes that the kernel's table still lacks.
        self._job: _KernelJob | None = None
        self._counting_due_at = 0.0
        self._retry_at = 0.0
        self._unswept_ids: set[str] = set()  # Changed applications for which no sweep has begun yet.
        self._ids_of_sweep: set[str] = set()  # Those of the sweep that is under way.
        self._sweep: Iterator[None] | None = None
        self._sweep_due_at = 0.0
        self._remarks: set[str] = set()
        self._mentioned_resolvers: set[bytes] = set()

    def change(self, application_id: str, pfds: Pfds) -> None:
        """Hand over an application's new PFDs. It has none if it was removed."""
        self._inbox.put((application_id, pfds))
        os.eventfd_write(self._wake_up, 1)

    def stop(self) -> None:
        """Make `run` return."""
        self._is_stopping = True
        os.eventfd_write(self._wake_up, 1)

    def run(self) -> None:
        """Enforce until `stop` is called. Call it when the PFDF has answered for all of `earlier_ids`."""
        with closing(self._conntrack), ThreadPoolExecutor(max_workers=1) as kernel_thread:
            self._take_over()
            while not self._is_stopping:
                self._take_changes()
                self._finish_kernel_job()
                self._start_kernel_job(kernel_thread)
                self._continue_sweep()
                self._wait()
                for logged in self.packet_log.read(_PACKETS_IN_A_TURN):
                    self._read_packet(logged)

    def _take_over(self) -> None:
        """Take up what an earlier run left. Its verdicts stay, except for applications that have changed meanwhile."""
        self._take_changes()
        for earlier in self._earlier:
            present = self.rules.applications.get(earlier.id)
            if present is None:
                self.rules.numbers.release(earlier.id)
                self._unswept_ids.add(earlier.id)
            elif present.fingerprint == earlier.fingerprint:
                self._unswept_ids.discard(earlier.id)
        if self.rules.policy.resolvers:
            for element in self._kernel.learnt():
                self.rules.learnt.recall(element, time.monotonic())

    def _wait(self) -> None:
        """Sleep until a packet or a change comes, or something is due."""
        seconds = 0.0
        if self._sweep is None:
            # A job that ends wakes us.
            seconds = self._interval_seconds if self._job else max(self._counting_due_at - time.monotonic(), 0)
        readable, _, _ = select.select([self.packet_log.socket.fileno(), self._wake_up], [], [], seconds)
        if self._wake_up in readable:
            os.eventfd_read(self._wake_up)

    # Packets

    def _read_packet(self, logged: LoggedPacket) -> None:
        packet = parse_packet(logged.data)
        if packet is None:
            return
        if logged.prefix == DNS_QUERIES:
            self._dns_watch.query(packet)
        elif logged.prefix == DNS_ANSWERS:
            lookup = self._dns_watch.answer(packet)
            if lookup and not self.rules.learn(packet.destination, lookup, time.monotonic()):
                self._remark_once(f"More than {MAX_LOOKUPS:,} DNS answers are in force; new ones are not learnt.")
        elif prefix := _FIRST_PACKET_PREFIX.fullmatch(logged.prefix):  # Others' rules might log to our group too.
            key = _connection_key(packet, is_uplink=prefix["direction"] == UPLINK.name)
            self._notice_other_dns(key)
            self.connections.read(key, packet, int(prefix["guessed_number"]), time.monotonic())

    def _notice_other_dns(self, key: ConnectionKey) -> None:
        """Tell the operator of DNS from which we learn nothing."""
        is_encrypted = key.server_port == _DNS_OVER_TLS_PORT
        is_to_other_server = key.server_port == _DNS_PORT and key.server not in self._resolvers
        if not (is_encrypted or is_to_other_server) or len(self._mentioned_resolvers) >= _MAX_MENTIONED_RESOLVERS:
            return
        self._mentioned_resolvers.add(key.server)
        server = address_text(key.server)
        if is_encrypted:
            seen = f"UEs send encrypted DNS to {server}, which --resolver cannot read"
        else:
            seen = f"UEs send DNS to {server}, which is not given with --resolver"
        self._remark_once(f"note: {seen}. Connections that state their own name are recognised all the same.")

    # The PFDF's changes

    def _take_changes(self) -> None:
        changes = dict(self._inbox.get() for _ in range(self._inbox.qsize()))
        if not changes:
            return
        self.rules.change(changes)
        self._unswept_ids.update(changes)
        for application_id in changes:
            application = self.rules.applications.get(application_id)
            self._unwritten[application_id] = application
            if application is None:
                self._ledger.forget(application_id)

    # The table and its counters

    def _start_kernel_job(self, kernel_thread: ThreadPoolExecutor) -> None:
        now = time.monotonic()
        is_counting_due = now >= self._counting_due_at
        has_news = bool(self._unwritten) or self.rules.learnt.has_news or not self._kernel.is_known
        if self._job or not (is_counting_due or (has_news and now >= self._retry_at)):
            return
        if is_counting_due:
            self._counting_due_at = now + self._interval_seconds
            self.rules.learnt.expire(now)
        is_whole = not self._kernel.is_known
        table, additions = self.rules.table(now, whole=is_whole)
        future = kernel_thread.submit(self._write_and_read, table, additions, reads_counters=is_counting_due)
        future.add_done_callback(lambda _: os.eventfd_write(self._wake_up, 1))
        self._job = _KernelJob(future, self._unwritten, is_whole)
        self._unwritten = {}

    def _write_and_read(self, table: Table, additions: Table, *, reads_counters: bool) -> _Readings | None:
        """This alone runs in the second thread."""
        self._kernel.write(table, additions)
        if not reads_counters:
            return None
        self._kernel.check()
        if not self._kernel.is_known:
            return None
        by_ue = list(counters.read_ue_counters()) if self.rules.policy.counts_each_ue else []
        return _Readings(counters.read_counters(), by_ue)

    def _finish_kernel_job(self) -> None:
        job = self._job
        if job is None or not job.future.done():
            return
        self._job = None
        try:
            readings = job.future.result()
        except (PfdfError, OSError) as error:
            self._unwritten = job.changes | self._unwritten
            if job.is_whole:  # After any other failure, writing the whole table is tried at once.
                self.is_in_step = False
                self._retry_at = self._counting_due_at
                self._remark_once(f"The rules stay as they were, and we keep trying: {error}")
            return
        if job.changes or not self.is_in_step:
            self.is_in_step = True
            self._display.enforced(job.changes)
        if readings:
            self._report_counts(readings)

    def _report_counts(self, readings: _Readings) -> None:
        before = self.totals
        self.totals = self._ledger.totals(
            self.rules.applications, readings.named, readings.by_ue, self.rules.numbers.ids
        )
        self._display.counted(before, self.totals)
        if self.packet_log.missed_count() or self.connections.missed["too_many"]:
            self._remark_once("Connections came faster than we could read them, so some count by their address alone.")
        if self.connections.missed["mark_in_use"]:
            self._remark_once(
                "Another program uses our bits of the connection mark. Those connections count by their address alone;"
                " choose free bits with --connection-mark-mask."
            )

    # Open connections

    def _continue_sweep(self) -> None:
        now = time.monotonic()
        if self._sweep is None and (self._unswept_ids or now >= self._sweep_due_at):
            self._ids_of_sweep |= self._unswept_ids
            self._unswept_ids = set()
            self._sweep = self.connections.sweep(self._ids_of_sweep, now)
            self._sweep_due_at = now + _SWEEP_INTERVAL_SECONDS
        if self._sweep is None:
            return
        try:
            swept_count = len(list(islice(self._sweep, _SWEPT_IN_A_TURN)))
        except OSError as error:
            self._remark_once(f"Open connections cannot be listed, so a change reaches them late: {error}")
            self._sweep = None  # The next sweep takes up its applications.
            return
        if swept_count < _SWEPT_IN_A_TURN:
            self._sweep = None
            self._ids_of_sweep = set()

    def _remark_once(self, line: str) -> None:
        if line not in self._remarks and len(self._remarks) < _MAX_REMARKS:
            self._remarks.add(line)
            self._display.remark(line)


def _connection_key(packet: Packet, *, is_uplink: bool) -> ConnectionKey:
    source = (packet.source, packet.source_port)
    destination = (packet.destination, packet.destination_port)
    ue, server = (source, destination) if is_uplink else (destination, source)
    return ConnectionKey(*ue, *server, packet.protocol)


@contextmanager
def only_enforcer_here() -> Iterator[None]:
    """Raise SetupError if another process enforces in this network namespace."""
    # An abstract socket belongs to a network namespace, as the table does.
    with socket.socket(socket.AF_UNIX) as lock:
        try:
            lock.bind("\0pfdf-enforce")
        except OSError:
            raise SetupError("another `pfdf enforce` is running here") from None
        yield


async def enforce_until(stop: asyncio.Event, engine: Engine, subscriber: Subscriber) -> None:
    """Follow the PFDF and enforce its PFDs, until the event is set or either of the two fails."""
    jobs = [subscriber.stay_subscribed(engine.earlier_ids), _run_once_in_sync(engine, subscriber), stop.wait()]
    ended, others = await asyncio.wait(map(asyncio.create_task, jobs), return_when=asyncio.FIRST_COMPLETED)
    engine.stop()
    for task in others:
        task.cancel()
    await asyncio.wait(others, timeout=_CANCEL_SECONDS)
    for task in ended:
        task.result()


async def _run_once_in_sync(engine: Engine, subscriber: Subscriber) -> None:
    """The table that an earlier run left stays as it is until the PFDF has answered for all that is in it."""
    await subscriber.in_sync.wait()
    await asyncio.to_thread(engine.run)
