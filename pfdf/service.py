"""The parts that handlers, deliveries and peers work with, put together from the settings."""

import os
import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

from pfdf.counters import Counters, Outcomes
from pfdf.domain.application import Application
from pfdf.domain.callbacks import CallbackRule
from pfdf.domain.fetching import meant, spellings
from pfdf.errors import StoreUnavailable
from pfdf.match_server.wire import MatchServerSettings
from pfdf.openapi.release import Release
from pfdf.outbound.http import HttpClient
from pfdf.outbound.targets import Resolver
from pfdf.outbound.tls import check_tls_files, outbound_tls
from pfdf.settings import Settings, is_loopback
from pfdf.store.change import Bounds
from pfdf.store.connection import Connection
from pfdf.store.mirror.sync import MirrorSync
from pfdf.store.store import Store
from pfdf.store.subscriptions import Subscriptions
from pfdf.store.transactions import Transactions


@dataclass(frozen=True)
class Identity:
    instance_id: str
    aef_id: str
    callback_secret: str = field(repr=False)


def make_store(settings: Settings, url: str) -> Store:
    bounds = Bounds(
        history_length=settings.history_length,
        replicas=settings.wait_replicas,
        history_bytes=settings.history_megabytes * 1_000_000,
    )
    return Store(Connection(url, settings.redis_prefix, settings.store_timeout), bounds)


class Service:
    """Made once before the workers are forked; it opens connections and threads only when they are first used."""

    def __init__(self, settings: Settings, release: Release, store: Store) -> None:
        self.settings, self.release, self.store = settings, release, store
        self.identity = Identity(
            str(settings.nf_instance_id or store.identity("instance_id")),
            settings.aef_id or store.identity("aef_id"),
            store.identity("callback_secret") if settings.nwdaf_url else "",
        )
        self.own_root = settings.api_root or f"{'https' if settings.tls_cert else 'http'}://{settings.bind}"
        self.user_agent = f"NEF-{self.identity.instance_id}"
        self.loopback = is_loopback(settings.bind)
        self.counters = Counters()
        self.deliveries = Outcomes(self.counters)
        self.policy = settings.policy()
        connection, address = store.connection, f"\0pfdf-{secrets.token_hex(16)}"
        way_to_the_store = connection.topology.url, settings.redis_prefix, settings.store_timeout
        self.match_server_settings = MatchServerSettings(
            address, os.getpid(), *way_to_the_store, settings.log_level, settings.log_format
        )
        self.mirror_sync = MirrorSync(store)
        self.transactions = Transactions(store, self.policy, settings.tombstone_time)
        self.subscriptions = Subscriptions(store, settings.max_subscriptions, settings.max_identical_subscriptions)

        denied = settings.denied_callback_networks
        smfs = Resolver(CallbackRule(settings.smf_callback_networks, denied, private=True))
        afs = Resolver(CallbackRule(settings.af_callback_networks, denied, private=self.loopback))
        check_tls_files(settings)
        self.certificates = self._serving_files()
        """The serving certificate, its key and the clients' CA, as they were when they were last fit."""
        secure = outbound_tls(settings)
        client = partial(HttpClient, secure=secure, longest_rest=settings.max_retry_after)
        configured = Resolver(CallbackRule(private=True), trusting=True)
        self.to_smfs = client(smfs, settings.notify_timeout, scp=settings.scp_url)
        self.to_afs = client(afs, settings.notify_timeout, http2=False)
        self.to_peers = client(configured, settings.peer_timeout, scp=settings.scp_url)
        self.to_others = client(configured, settings.peer_timeout)
        """For those outside the core: CAPIF, and the sources of token keys."""

    def read_certificates(self) -> None:
        """Again, for our own requests. Raises SetupError, and changes nothing, if any TLS file is unfit."""
        check_tls_files(self.settings)
        secure = outbound_tls(self.settings)
        for client in (self.to_smfs, self.to_afs, self.to_peers, self.to_others):
            client.renew_tls(secure)
        self.certificates = self._serving_files()

    def _serving_files(self) -> list[bytes]:
        files = self.settings.tls_cert, self.settings.tls_key, self.settings.tls_client_ca
        return [file.read_bytes() for file in files if file]

    def fetch(self, values: Sequence[str], *, is_list: bool) -> list[Application]:
        """Those of the applications that have PFDs.

        With the store away, the last known state serves, unless it lacks one: an SMF would take that for a removal.
        """
        trouble = None
        try:
            found = self.store.applications(spellings(values))
        except StoreUnavailable as error:
            entries, trouble = {key: self.mirror_sync.mirror.applications.get(key) for key in spellings(values)}, error
            found = {key: entry.application() if entry else Application(key) for key, entry in entries.items()}
        ids = meant(values, lambda key: bool(found[key].pfds)) if is_list else values
        applications = [found[key] for key in ids if found[key].pfds]
        if trouble and len(applications) < len(ids):
            raise trouble
        for key in ids if trouble else ():
            self.mirror_sync.corrections.gave_out(key, entries[key])
        return applications
