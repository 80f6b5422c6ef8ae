"""Keeps the imports of earlier releases working. Each old name gives the very module that has the new one."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "pfdf.cli.smf": "pfdf.cli.watcher",
    "pfdf.peers.http": "pfdf.outbound.http",
    "pfdf.peers.targets": "pfdf.outbound.targets",
    "pfdf.peers.tls": "pfdf.outbound.tls",
    "pfdf.store.keeper": "pfdf.store.embedded.keeper",
    "pfdf.store.line": "pfdf.store.connection.nonblocking",
    "pfdf.store.replica": "pfdf.store.mirror.replica",
    "pfdf.store.topology": "pfdf.store.connection.topology",
}


class OldNames(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])
