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
}


@pytest.mark.parametrize("module", RELEASED)
def test_the_import_of_a_moved_module_still_works(module):
    assert [name for name in RELEASED[module].split() if not hasattr(import_module(module), name)] == []
