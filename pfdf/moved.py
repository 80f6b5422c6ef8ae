"""Keeps the names that earlier releases offered working. This is the only place that knows those names.

To move or rename something that the manual names as public, add it to one of the two tables below.

Every start loads this module before it can handle Ctrl-C. So it does without `importlib.abc`, which is slow to import.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from operator import attrgetter
from types import ModuleType

MOVED = {
    "pfdf.analyst": "pfdf.match_server",
    "pfdf.cli.smf": "pfdf.cli.watcher",
    "pfdf.links": "pfdf.domain.links",
    "pfdf.peers.http": "pfdf.outbound.http",
    "pfdf.peers.targets": "pfdf.outbound.targets",
    "pfdf.peers.tls": "pfdf.outbound.tls",
    "pfdf.store.embedded.keeper": "pfdf.store.embedded.supervisor",
    "pfdf.store.keeper": "pfdf.store.embedded.supervisor",
    "pfdf.store.line": "pfdf.store.connection.nonblocking",
    "pfdf.store.mirror.replica": "pfdf.store.mirror.sync",
    "pfdf.store.replica": "pfdf.store.mirror.sync",
    "pfdf.store.topology": "pfdf.store.connection.topology",
}
"""The present name of each module that has moved. Importing the old name gives that very module."""

RENAMED = {
    "pfdf.cli.remote": {
        "ADMIN_ROOT": "pfdf.client.remote:ADMIN_ROOT",
        "AF_ROOT": "pfdf.client.remote:AF_ROOT",
        "Answer": "pfdf.client.remote:RemoteAnswer",
        "SMF_ROOT": "pfdf.client.remote:SMF_ROOT",
        "refusal": "pfdf.client.remote:refusal",
    },
    "pfdf.client.catalogue": {"Snapshot": "RemoteCatalogue"},
    "pfdf.client.remote": {"Answer": "RemoteAnswer"},
    "pfdf.client.smf": {
        "Subscriber.held": "pfds_by_application",
        "Subscriber.in_touch": "in_sync",
        "Subscriber.replays": "gets_immediate_report",
        "by_id": "pfds_by_id",
        "until_signalled": "stop_event_on_signals",
    },
    "pfdf.domain.provisioning": {"Holdings": "StoredState", "Wish": "RequestedChange"},
    "pfdf.service": {"Service.replica": "mirror_sync"},
    "pfdf.store.connection.blocking": {
        "Connection.locate": "locate_primary",
        "Connection.now": "now_milliseconds",
        "Connection.run": "run_script",
        "Connection.run_each": "run_script_for_each",
    },
    "pfdf.store.connection.nonblocking": {"Line": "AsyncConnection"},
    "pfdf.store.embedded.supervisor": {"keep": "run_supervisor"},
    "pfdf.store.mirror": {
        "Entry": "MirrorEntry",
        "Mirror.live": "live_count",
        "MirrorEntry.head": "header",
        "Update": "MirrorUpdate",
    },
    "pfdf.store.mirror.sync": {
        "MirrorSync.follow": "follow_log",
        "MirrorSync.fresh": "refresh",
        "MirrorSync.trouble": "failure_reason",
        "Replica": "MirrorSync",
    },
}
"""For each module, by its present name: the present name of each thing that it used to offer under another.

An old name of the form `Class.attribute` maps to another attribute of that class, for reading only. A present name
of the form `module:name` is in another module.
"""


class OldNameFinder:
    """Tells Python's import system how to load the modules that the two tables name."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name in MOVED:
            return ModuleSpec(name, _MovedModuleLoader())  # type: ignore[arg-type]
        if name not in RENAMED:
            return None
        spec = PathFinder.find_spec(name, path)
        if spec and spec.origin:
            spec.loader = _OldNameLoader(name, spec.origin)
        return spec


class _MovedModuleLoader:
    """Loads a module by its present name, and files it under its old name too."""

    def create_module(self, _spec: ModuleSpec) -> None:
        """Let Python make the module."""

    def exec_module(self, module: ModuleType) -> None:
        # `module` is an empty stand-in. An import gives whatever is in `sys.modules` after this method has run.
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])


class _OldNameLoader(SourceFileLoader):
    """Loads a module as usual, and then adds its old names to it."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        for old_name, present_name in RENAMED[self.name].items():
            class_name, _, attribute = old_name.rpartition(".")
            if class_name:
                setattr(getattr(module, class_name), attribute, property(attrgetter(present_name)))
            elif ":" in present_name:
                module_name, _, name = present_name.partition(":")
                setattr(module, old_name, attrgetter(name)(import_module(module_name)))
            else:
                setattr(module, old_name, getattr(module, present_name))
