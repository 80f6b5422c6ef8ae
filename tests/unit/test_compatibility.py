"""What a release offered goes on working."""

from importlib import import_module

import pytest

RELEASED = {
    "pfdf.cli.remote": "AF_ROOT SMF_ROOT ADMIN_ROOT Answer Remote refusal remote_options",
    "pfdf.cli.smf": "Watcher",
    "pfdf.peers.http": "Answer HttpClient Request",
    "pfdf.peers.targets": "Resolver parse_target",
    "pfdf.peers.tls": "check_tls_files client_tls outbound_tls",
    "pfdf.store.connection": "Connection Script",
    "pfdf.store.embedded": "EmbeddedStore FolderInUse",
    "pfdf.store.keeper": "keep",
    "pfdf.store.line": "Line",
    "pfdf.store.mirror": "Entry Mirror Update",
    "pfdf.store.replica": "Replica",
    "pfdf.store.topology": "Topology",
    "pfdf.client.catalogue": "Snapshot read_all read_named",
    "pfdf.client.remote": "AF_ROOT SMF_ROOT ADMIN_ROOT Answer Remote refusal",
    "pfdf.client.smf": "Pfds Subscriber by_id until_signalled",
    "pfdf.gunicorn_conf": "application",
    "pfdf.server.worker": "GranianWorker",
    "pfdf.store.embedded.keeper": "keep",
    "pfdf.store.mirror.replica": "Replica",
    "pfdf.analyst": "__path__",
    # What the handlers of the releases import
    "pfdf.admin.applications": "detail page",
    "pfdf.admin.history": "history roll_back",
    "pfdf.admin.insight": "insight",
    "pfdf.admin.status": "status",
    "pfdf.domain.application": "Application Delta",
    "pfdf.domain.features": "AfFeature mask negotiate",
    "pfdf.domain.fetching": "View expiry meant no_such_application spellings",
    "pfdf.domain.merge_patch": "merge",
    "pfdf.domain.notifications": "notification",
    "pfdf.domain.pfds": "AnyPfd MISSING OPTIONAL_INCORRECT check_application check_applications without",
    "pfdf.domain.provisioning": "Holdings Wish",
    "pfdf.domain.revisions": "revision_at timestamp",
    "pfdf.domain.subscription": "Subscription",
    "pfdf.domain.transaction": "Transaction",
    "pfdf.errors": "BadRequest Fault Forbidden pointer",
    "pfdf.handlers.call": "HANDLERS NO_CONTENT Call Reply handles",
    "pfdf.handlers.representations": "Presenter as_provisioned transaction_link",
    "pfdf.links": "escape",
    "pfdf.openapi.release": "RETRIEVAL_PULL",
    "pfdf.peers.nwdaf": "subscription_ended",
    "pfdf.service": "Service",
    "pfdf.store.change": "Change",
    "pfdf.store.records": "APPLICATION",
    "pfdf.store.subscriptions": "no_such_subscription",
    "pfdf.store.suggestions": "suggest",
    "pfdf.store.transactions": "Target",
}


@pytest.mark.parametrize("module", RELEASED)
def test_the_import_of_a_moved_module_still_works(module):
    assert [name for name in RELEASED[module].split() if not hasattr(import_module(module), name)] == []


def test_an_old_name_gives_the_very_thing_that_has_the_new_one():
    from pfdf.domain.provisioning import RequestedChange, Wish
    from pfdf.service import Service
    from pfdf.store.replica import Replica

    assert Wish is RequestedChange
    assert Replica is import_module("pfdf.store.mirror.sync").MirrorSync
    service = object.__new__(Service)
    service.mirror_sync = object()
    assert service.replica is service.mirror_sync
