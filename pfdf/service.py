"""Puts together, from the settings, the parts that handlers, deliveries and peers work with.

Several nodes may share one store.
"""

import os
import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

from pfdf.domain.application import Application
from pfdf.domain.callbacks import CallbackRule
from pfdf.domain.fetching import meant
from pfdf.errors import SetupError
from pfdf.match_server.wire import MatchServerSettings
from pfdf.openapi.release import Release
from pfdf.outbound.http import HttpClient
from pfdf.outbound.targets import Resolver
from pfdf.outbound.tls import assertion_authorities, check_tls_files, outbound_tls
from pfdf.settings import Settings, is_loopback
from pfdf.store.change import WriteSettings
from pfdf.store.connection import Connection
from pfdf.store.mirror.fetcher import Fetcher
from pfdf.store.mirror.sync import MirrorSync
from pfdf.store.store import Store
from pfdf.store.subscriptions import Subscriptions
from pfdf.store.transactions import Transactions
from pfdf.system.counters import Counters, DeliveryCounters, ProcessorUse


@dataclass(frozen=True)
class Identity:
    """How this PFDF is known to others. All nodes on one store have the same."""

    instance_id: str
    """Our NF instance id in the core."""
    aef_id: str
    """Our id as an API exposing function, toward AFs and CAPIF."""
    callback_secret: str = field(repr=False)
    """Part of the URI at which an NWDAF notifies us; empty if none is configured."""


def make_store(settings: Settings, url: str) -> Store:
    """The store at a Redis URL, with the limits that the settings give it."""
    bounds = WriteSettings(
        history_length=settings.history_length,
        replicas=settings.wait_replicas,
        history_bytes=settings.history_megabytes * 1_000_000,
    )
    return Store(Connection(url, settings.redis_prefix, settings.store_timeout), bounds)


class Service:
    """All the long-lived parts of a node: the store, this worker's mirror, the HTTP clients and the counters.

    It is made once, before the workers are forked. So its parts open connections and threads only when first used,
    and the store's connection opens its own sockets in each process.
    """

    def __init__(self, settings: Settings, release: Release, store: Store) -> None:
        self.settings = settings
        self.release = release
        self.policy = settings.policy()

        self.identity = _identity(settings, store)
        self.user_agent = f"NEF-{self.identity.instance_id}"
        scheme = "https" if settings.tls_cert else "http"
        self.own_root = settings.api_root or f"{scheme}://{settings.bind}"
        """The URL at which others reach this node."""
        self.loopback = is_loopback(settings.bind)
        """Whether the node listens on loopback only."""

        self.counters = Counters()
        self.deliveries = DeliveryCounters(self.counters)
        self.processor_use = ProcessorUse(self.counters)

        self.store = store
        self.mirror_sync = MirrorSync(store)
        self.fetcher = Fetcher(self.mirror_sync, self.policy)
        self.transactions = Transactions(store, self.policy, settings.tombstone_time, self.mirror_sync)
        self.subscriptions = Subscriptions(store, settings.max_subscriptions, settings.max_identical_subscriptions)
        self.match_server_settings = _match_server_settings(settings, store)

        self.certificates = self._checked_serving_files()
        """The contents of the serving certificate, its key and the clients' CA, as they were when last checked.

        They are in that order, without those that are not set. `asgi/adapter.py` serves with them.
        """
        self.assertion_authorities = assertion_authorities(settings)
        """The certificates in PFDF_SBI_ASSERTION_CA, as they were when last read."""
        self._make_http_clients()

    def _make_http_clients(self) -> None:
        """Make one client for each kind of receiver, since each has its own rule on which addresses we may call."""
        settings = self.settings
        denied_networks = settings.denied_callback_networks
        smf_resolver = Resolver(CallbackRule(settings.smf_callback_networks, denied_networks, private=True))
        # AFs are outside the core, so they may name private addresses only in a lab, where we listen on loopback.
        af_resolver = Resolver(CallbackRule(settings.af_callback_networks, denied_networks, private=self.loopback))
        peer_resolver = Resolver(CallbackRule(private=True), trusting=True)

        client = partial(HttpClient, secure=outbound_tls(settings), longest_rest=settings.max_retry_after)
        self.to_smfs = client(smf_resolver, settings.notify_timeout, scp=settings.scp_url)
        self.to_afs = client(af_resolver, settings.notify_timeout, http2=False)
        self.to_peers = client(peer_resolver, settings.peer_timeout, scp=settings.scp_url)
        """For the NRF, the UDR and the NWDAF."""
        self.to_others = client(peer_resolver, settings.peer_timeout)
        """For those outside the core, which are never called through an SCP: CAPIF, and the sources of token keys."""

    def read_certificates(self) -> None:
        """Read the TLS files again, for our own requests and into `certificates` and `assertion_authorities`.

        Raises SetupError, and changes nothing, if any is unfit.
        """
        certificates = self._checked_serving_files()
        authorities = assertion_authorities(self.settings)
        configure_tls = outbound_tls(self.settings)
        for client in (self.to_smfs, self.to_afs, self.to_peers, self.to_others):
            client.renew_tls(configure_tls)
        self.certificates = certificates
        self.assertion_authorities = authorities

    def _checked_serving_files(self) -> list[bytes]:
        """Check all TLS files, and return the contents of those for serving. Raise SetupError if any is unfit."""
        try:
            contents = self._serving_files()
        except OSError:
            contents = []  # The check says which file it is, and why.
        check_tls_files(self.settings)
        if self._serving_files() != contents:  # Then the check may have seen other files than we return.
            raise SetupError("the TLS files changed while they were being read")
        return contents

    def _serving_files(self) -> list[bytes]:
        paths = (self.settings.tls_cert, self.settings.tls_key, self.settings.tls_client_ca)
        return [path.read_bytes() for path in paths if path]

    def fetch(self, values: Sequence[str], *, is_list: bool) -> list[Application]:
        """The applications that a Fetch names, without those that have no PFDs.

        `values` are the ids in the request. If `is_list`, one of them may hold several ids with commas between.
        This is for a handler that needs them decoded. To answer a Fetch, `fetcher` is much quicker.
        """
        mirror, is_fresh = self.mirror_sync.current()
        application_ids = meant(values, exists=mirror.bodies.__contains__) if is_list else values
        if not is_fresh:
            self.fetcher.note_given(application_ids)
        entries = map(mirror.applications.get, application_ids)
        return [entry.application() for entry in entries if entry and entry.body]


def _identity(settings: Settings, store: Store) -> Identity:
    """What the settings do not give is made up once, and kept in the store."""
    return Identity(
        instance_id=str(settings.nf_instance_id or store.identity("instance_id")),
        aef_id=settings.aef_id or store.identity("aef_id"),
        callback_secret=store.identity("callback_secret") if settings.nwdaf_url else "",
    )


def _match_server_settings(settings: Settings, store: Store) -> MatchServerSettings:
    """What any worker needs to find or start the match server, the process behind `pfdf match` and `pfdf check`."""
    abstract_socket_name = f"\0pfdf-{secrets.token_hex(16)}"
    return MatchServerSettings(
        address=abstract_socket_name,
        master_pid=os.getpid(),
        store_url=store.connection.topology.url,
        store_prefix=settings.redis_prefix,
        store_timeout_seconds=settings.store_timeout,
        log_level=settings.log_level,
        log_format=settings.log_format,
    )
