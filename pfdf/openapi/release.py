"""One 3GPP release of the APIs: its documents, and the optional features and members that follow from them."""

import json
from pathlib import Path

from pfdf.domain.features import AfFeature, SmfFeature, negotiate
from pfdf.domain.fetching import View
from pfdf.openapi.bundle import API_FILES, Document, bundle_all, operations, root_path

GENERATED = Path(__file__).parent.parent / "generated"
RETRIEVAL_PULL = "/applications/retrievalpull"
"""The path of an operation that we add to the SMFs' API. It is served only if the operator asks for it."""

# OpenAPI files do not list their features. A release has a feature if its document has the evidence given here, which
# is a type's member, an operation, a parameter or a status, written as `_names_in` writes it.
_SMF_EVIDENCE = {
    SmfFeature.PartialUpdate: "PfdChangeNotification.partialFlag",
    SmfFeature.DomainNameProtocol: "PfdContent.dnProtocol",
    SmfFeature.PfdChgSubsUpdate: "PUT /subscriptions/{subscriptionId}",
    SmfFeature.ES3XX: "307",
    SmfFeature.PartialPull: "POST /applications/partialpull",
    SmfFeature.NotificationPush: "NotificationPush.appIds",
    SmfFeature.CachingTimer: "PfdDataForApp.cachingTimer",
}
_AF_EVIDENCE = {
    AfFeature.DomainNameProtocol: "Pfd.dnProtocol",
    AfFeature.PfdMgmtNotification: "PfdManagement.notificationDestination",
    AfFeature.Notification_websocket: "PfdManagement.websockNotifConfig",
    AfFeature.Notification_test_event: "PfdManagement.requestTestNotification",
    AfFeature.FailureLocation_5G: "UserPlaneLocationArea.locationArea5G",
    AfFeature.enNB: "external-app-ids",
    AfFeature.PatchUpdate: "PATCH /{scsAsId}/transactions/{transactionId}",
}

_NEWER_PFD_MEMBERS = "dnProtocol", "sourceNfType"  # A stored PFD may have these, although older releases lack them.


class Release:
    """The release that a server runs on.

    `documents` has each API's self-contained OpenAPI document, by its short name: "af", "smf", "admin" or "nwdaf".
    `smf_features` and `af_features` are the optional features that we can offer with those documents.
    """

    def __init__(self, documents: dict[str, Document]) -> None:
        smf_names = _names_in(documents["smf"])
        af_names = _names_in(documents["af"])
        self.documents = documents

        self.smf_features = SmfFeature(0)
        for smf_feature, evidence in _SMF_EVIDENCE.items():
            if evidence in smf_names:
                self.smf_features |= smf_feature
        self.af_features = AfFeature(0)
        for af_feature, evidence in _AF_EVIDENCE.items():
            if evidence in af_names:
                self.af_features |= af_feature

        self._unknown_pfd_members = frozenset(
            member for member in _NEWER_PFD_MEMBERS if f"PfdContent.{member}" not in smf_names
        )
        self._fetch_states_features = "PfdDataForApp.supportedFeatures" in smf_names
        self._views: dict[SmfFeature | None, View] = {}  # by agreed features; None is for SMFs that state none

    @classmethod
    def load(cls, folder: Path | None = None, *, retrieval_pull: bool = False) -> "Release":
        """Load the release from a folder of OpenAPI files, or without one from `generated/`.

        Unless `retrieval_pull` is set, the path RETRIEVAL_PULL is taken out of the SMFs' API.
        """
        if folder:
            documents = bundle_all(folder)
        else:
            documents = {api: json.loads((GENERATED / f"{api}.json").read_bytes()) for api in API_FILES}
        if not retrieval_pull:
            del documents["smf"]["paths"][RETRIEVAL_PULL]
        return cls(documents)

    def root(self, api: str) -> str:
        """Return the path under which an API lies, such as `/nnef-pfdmanagement/v1` for "smf"."""
        return root_path(self.documents[api])

    def hidden(self, features: SmfFeature) -> frozenset[str]:
        """Return the members of a PFD that an SMF with these agreed features does not get."""
        if SmfFeature.DomainNameProtocol in features:
            return self._unknown_pfd_members
        return self._unknown_pfd_members | {"dnProtocol"}

    def view(self, supported_features: str | None) -> View:
        """Return how to show applications to an SMF that states these features in a Fetch.

        An SMF that states none gets every member that the release knows. This runs for each Fetch, so all SMFs
        that agree on the same features share one cached object.
        """
        agreed = None if supported_features is None else negotiate(self.smf_features, supported_features)
        if agreed not in self._views:
            hidden_members = self._unknown_pfd_members if agreed is None else self.hidden(agreed)
            features_to_state = agreed if self._fetch_states_features else None
            self._views[agreed] = View(hidden_members, features_to_state)
        return self._views[agreed]


def _names_in(document: Document) -> set[str]:
    """Collect what a document defines: each `Type.member`, `METHOD /path`, response status and parameter name."""
    names: set[str] = set()
    for type_name, schema in document["components"].get("schemas", {}).items():
        names.update(f"{type_name}.{member}" for member in schema.get("properties", ()))
    for method, path, definition in operations(document["paths"]):
        names.add(f"{method} {path}")
        names.update(definition["responses"])
        names.update(parameter["name"] for parameter in definition["parameters"] if "name" in parameter)
    return names
