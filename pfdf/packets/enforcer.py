"""Follows a PFDF and the phones' DNS answers, and keeps the kernel's table in step with both."""

import asyncio
import socket
import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import NamedTuple, Protocol

from pfdf.client.smf import Pfds, Subscriber
from pfdf.errors import PfdfError, SetupError
from pfdf.packets import netlink
from pfdf.packets.kernel import Kernel
from pfdf.packets.lookups import Lookup, Lookups
from pfdf.packets.rules import GRACE, MAX_LEARNT, Rules
from pfdf.packets.ruleset import LOG_GROUP, counters_of
from pfdf.packets.verdicts import Skipped

_BACKLOG, _BURST = 50_000, 200  # answers that wait to be learnt; datagrams read before other work has a turn


class Counts(NamedTuple):
    packets_up: int = 0
    bytes_up: int = 0
    packets_down: int = 0
    bytes_down: int = 0


class Display(Protocol):
    def remark(self, line: str) -> None: ...
    def enforced(self, changes: dict[str, list[Skipped] | None]) -> None:
        """Applications whose PFDs the kernel now has, each with what is left out; None for one that is gone."""

    def counted(self, counts: dict[str, Counts]) -> None:
        """Those that have grown."""


class Enforcer:
    def __init__(self, rules: Rules, display: Display, interval: float, *, learns: bool) -> None:
        self._rules, self._display, self._interval, self._learns = rules, display, interval, learns
        self._kernel, self._pairs = Kernel(), Lookups()
        self._changes: dict[str, Pfds] = {}
        self._unannounced: dict[str, None] = {}
        self._lookups = deque[Lookup](maxlen=_BACKLOG)
        self._news = asyncio.Event()
        self._said: set[str] = set()
        self.counts: dict[str, Counts] = {}
        self.in_step = False
        """Whether the last write of the table succeeded."""

    @property
    def learnt(self) -> int:
        return self._rules.learnt

    def changed(self, key: str, _old: Pfds, new: Pfds) -> None:
        self._changes[key] = new
        self._news.set()

    async def run(self, smf: Subscriber, stop: asyncio.Event) -> None:
        """The table that an earlier run left stays as it is until the PFDF has answered for all that is in it."""
        with self._alone(), self._watching_dns():
            jobs = [smf.stay_subscribed(self._kernel.applications()), self._keep_table(smf), stop.wait()]
            done, others = await asyncio.wait(map(asyncio.create_task, jobs), return_when=asyncio.FIRST_COMPLETED)
            for task in others:
                task.cancel()
            await asyncio.wait(others, timeout=5)
            for task in done:
                task.result()

    async def _keep_table(self, smf: Subscriber) -> None:
        await smf.in_sync.wait()
        earlier, due = list(self._kernel.learnt()) if self._learns else [], 0.0
        while True:
            self._news.clear()
            changes, self._changes = self._changes, {}
            lookups = [self._lookups.popleft() for _ in range(len(self._lookups))]
            if is_due := time.monotonic() >= due:
                due = time.monotonic() + self._interval
            await asyncio.to_thread(self._step, changes, lookups, earlier, is_due)
            earlier = []
            with suppress(TimeoutError):
                async with asyncio.timeout(max(due - time.monotonic(), 0.1)):
                    await (self._news.wait() if self.in_step else asyncio.Event().wait())

    def _step(
        self, changes: dict[str, Pfds], lookups: list[Lookup], earlier: list[tuple[str, list[str], float]], is_due: bool
    ) -> None:
        rules, now = self._rules, time.monotonic()
        if changes:
            rules.change(changes)
            self._unannounced |= dict.fromkeys(changes)
        for address, names, seconds in earlier:
            for name in names:
                rules.recall((name,), [address], now + seconds - GRACE)
        if not all([rules.learn(each, now) for each in lookups]):  # noqa: C419 (each must be tried)
            self._say_once(f"More than {MAX_LEARNT:,} addresses have a name of the catalogue; new ones are not learnt.")
        try:
            if is_due:
                rules.expire(now)
                self._kernel.check()
            self._write(now)
            if is_due:
                self._count()
        except (PfdfError, OSError) as error:
            self.in_step = False
            self._say_once(f"The rules stay as they were, and we keep trying: {error}")

    def _write(self, now: float) -> None:
        was_known = self._kernel.is_known
        try:
            self._kernel.write(*self._rules.table(now, whole=not was_known))
        except PfdfError:
            if not was_known:
                raise
            self._kernel.write(*self._rules.table(now, whole=True))
        held, keys, self._unannounced = self._rules.applications, self._unannounced, {}
        if keys or not self.in_step:
            self.in_step = True
            self._display.enforced({key: held[key].skipped if key in held else None for key in keys})

    def _count(self) -> None:
        read, old = self._kernel.counters(), self.counts
        pairs = {key: [read.get(name, (0, 0)) for name in counters_of(key)] for key in self._rules.applications}
        self.counts = {key: Counts(*up, *down) for key, (up, down) in pairs.items()}
        self._display.counted({key: each for key, each in self.counts.items() if each != old.get(key, Counts())})

    def _say_once(self, line: str) -> None:
        if line not in self._said and len(self._said) < 1000:
            self._said.add(line)
            self._display.remark(line)

    @contextmanager
    def _alone(self) -> Iterator[None]:
        """An abstract socket belongs to a network namespace, as the table does."""
        with socket.socket(socket.AF_UNIX) as lock:
            try:
                lock.bind("\0pfdf-enforce")
            except OSError:
                raise SetupError("another `pfdf enforce` is running here") from None
            yield

    @contextmanager
    def _watching_dns(self) -> Iterator[None]:
        with ExitStack() as stack:
            if self._learns:
                try:
                    channel = stack.enter_context(netlink.open_log(LOG_GROUP))
                except OSError as error:
                    raise SetupError(f"cannot watch DNS through netfilter's log group {LOG_GROUP}: {error}") from error
                asyncio.get_running_loop().add_reader(channel, self._read_dns, channel)
                stack.callback(asyncio.get_running_loop().remove_reader, channel)
            yield

    def _read_dns(self, channel: socket.socket) -> None:
        for _ in range(_BURST):
            try:
                datagram = channel.recv(1 << 17)
            except BlockingIOError:
                return
            except OSError:
                self._say_once("DNS packets came faster than we could read them, so some names were not learnt.")
                continue
            for prefix, packet in netlink.logged(datagram):
                if prefix == "dns_queries":
                    self._pairs.query(packet)
                elif lookup := self._pairs.answer(packet):
                    self._lookups.append(lookup)
                    self._news.set()
