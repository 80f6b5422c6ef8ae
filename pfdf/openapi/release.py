"""One release of the APIs: its documents, and the features and members that follow from them."""

import json
from pathlib import Path

from pfdf.domain.features import AfFeature, SmfFeature, negotiate
from pfdf.domain.fetching import View
from pfdf.openapi.bundle import SOURCES, Document, bundle_all, operations

GENERATED = Path(__file__).parent.parent / "generated"
RETRIEVAL_PULL = "/applications/retrievalpull"

# A release has a feature if its files have this part: a member, an operation, a parameter or a status.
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


class Release:
    def __init__(self, documents: dict[str, Document]) -> None:
        self.documents = documents
        self._smf_parts, af_parts = _parts(documents["smf"]), _parts(documents["af"])
        self.smf_features = SmfFeature(sum(f for f, part in _SMF_EVIDENCE.items() if part in self._smf_parts))
        self.af_features = AfFeature(sum(f for f, part in _AF_EVIDENCE.items() if part in af_parts))
        self._absent = frozenset(m for m in ("dnProtocol", "sourceNfType") if f"PfdContent.{m}" not in self._smf_parts)
        self._views: dict[SmfFeature | None, View] = {}

    @classmethod
    def load(cls, folder: Path | None = None, *, retrieval_pull: bool = False) -> "Release":
        """From a folder of OpenAPI files, or else as last generated."""
        if folder:
            documents = bundle_all(folder)
        else:
            documents = {api: json.loads((GENERATED / f"{api}.json").read_bytes()) for api in SOURCES}
        if not retrieval_pull:
            del documents["smf"]["paths"][RETRIEVAL_PULL]
        return cls(documents)

    def root(self, api: str) -> str:
        """The path under which an API lies."""
        return str(self.documents[api]["servers"][0]["url"]).removeprefix("{apiRoot}")

    def hidden(self, features: SmfFeature) -> frozenset[str]:
        """The members of a PFD that an SMF with these features does not get."""
        return self._absent if SmfFeature.DomainNameProtocol in features else self._absent | {"dnProtocol"}

    def view(self, supported_features: str | None) -> View:
        """The same object for all who agree on the same features. Without negotiation nothing is filtered."""
        agreed = None if supported_features is None else negotiate(self.smf_features, supported_features)
        if agreed not in self._views:
            can_answer = "PfdDataForApp.supportedFeatures" in self._smf_parts
            hidden = self._absent if agreed is None else self.hidden(agreed)
            self._views[agreed] = View(hidden, agreed if can_answer else None)
        return self._views[agreed]


def _parts(document: Document) -> set[str]:
    schemas = document["components"].get("schemas", {})
    parts = {f"{name}.{member}" for name, schema in schemas.items() for member in schema.get("properties", ())}
    for method, path, operation in operations(document["paths"]):
        parts |= {f"{method} {path}", *operation["responses"], *(p.get("name") for p in operation["parameters"])}
    return parts
