"""What a release offered goes on working."""

from importlib import import_module

import pytest

RELEASED = {
    "pfdf.admin": "applications history subscriptions",
    "pfdf.admin.applications": "detail page",
    "pfdf.admin.history": "history roll_back",
    "pfdf.admin.insight": "insight",
    "pfdf.admin.status": "status",
    "pfdf.analyst": "__path__",
    "pfdf.cli.remote": "ADMIN_ROOT AF_ROOT Answer Remote SMF_ROOT refusal remote_options",
    "pfdf.cli.smf": "Watcher",
    "pfdf.client.catalogue": "Snapshot read_all read_named",
    "pfdf.client.remote": "ADMIN_ROOT AF_ROOT Answer Remote SMF_ROOT refusal",
    "pfdf.client.smf": "Pfds Subscriber by_id until_signalled",
    "pfdf.domain.application": "Application Delta",
    "pfdf.domain.entity_tags": "application_tag digest fetch_tag transaction_tag",
    "pfdf.domain.features": "AfFeature mask negotiate",
    "pfdf.domain.fetching": "View expiry meant no_such_application spellings",
    "pfdf.domain.headers.request": "RequestHeaders",
    "pfdf.domain.merge_patch": "merge",
    "pfdf.domain.notifications": "notification",
    "pfdf.domain.pfds": "AnyPfd MISSING OPTIONAL_INCORRECT check_application check_applications without",
    "pfdf.domain.provisioning": "Holdings Reports RequestedChange StoredState Wish",
    "pfdf.domain.revisions": "revision_at timestamp",
    "pfdf.domain.subscription": "Subscription",
    "pfdf.domain.transaction": "Transaction",
    "pfdf.errors": "BadRequest Fault Forbidden pointer",
    "pfdf.gunicorn_conf": "application",
    "pfdf.handlers.call": "Call HANDLERS NO_CONTENT Reply handles",
    "pfdf.handlers.representations": "Presenter as_provisioned transaction_link",
    "pfdf.links": "escape",
    "pfdf.openapi.release": "RETRIEVAL_PULL",
    "pfdf.peers.http": "Answer HttpClient Request",
    "pfdf.peers.nwdaf": "subscription_ended",
    "pfdf.peers.targets": "Resolver parse_target",
    "pfdf.peers.tls": "check_tls_files client_tls outbound_tls",
    "pfdf.server.worker": "GranianWorker",
    "pfdf.service": "Service",
    "pfdf.store.change": "Change",
    "pfdf.store.connection": "Connection Script",
    "pfdf.store.embedded": "EmbeddedStore FolderInUse",
    "pfdf.store.embedded.keeper": "keep",
    "pfdf.store.keeper": "keep",
    "pfdf.store.line": "Line",
    "pfdf.store.mirror": "Entry Mirror Update",
    "pfdf.store.mirror.replica": "Replica",
    "pfdf.store.records": "APPLICATION plain_fetch_answer",
    "pfdf.store.replica": "Replica",
    "pfdf.store.subscriptions": "no_such_subscription",
    "pfdf.store.suggestions": "suggest",
    "pfdf.store.topology": "Topology",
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
