"""Transactions and applications as an AF sees them (TS 29.122 clause 5.11.2.1)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pfdf.domain.application import Application
from pfdf.domain.features import AfFeature, mask, negotiate
from pfdf.domain.pfds import without
from pfdf.domain.transaction import Transaction
from pfdf.generated import af
from pfdf.handlers.call import Call
from pfdf.links import escape

WEBSOCKET_ROOT = "/pfdf-websocket/v1"


def transaction_link(call: Call, af_id: str, transaction_id: str) -> str:
    return call.link("af", af_id, "transactions", transaction_id)


def as_provisioned(application: Application) -> af.PfdData:
    """What the AF last sent, to which a patch applies."""
    assert application.owner
    pfds: Any = application.provisioned
    data: af.PfdData = {"externalAppId": application.owner.external_id, "pfds": pfds}
    if application.owner.allowed_delay is not None:
        data["allowedDelay"] = application.owner.allowed_delay
    return data


class Presenter:
    """An AF gets back all that it sent, unless it asks with `supp-feat` for the members of certain features only."""

    def __init__(self, call: Call, transaction: Transaction, supp_feat: str | None = None) -> None:
        self._call, self._transaction = call, transaction
        self.link = transaction_link(call, transaction.af, transaction.id)
        offered = call.service.release.af_features
        self._shown = offered if supp_feat is None else negotiate(offered, supp_feat)
        self._agreed = transaction.features & offered if supp_feat is None else self._shown
        self._hidden = frozenset(() if AfFeature.DomainNameProtocol in self._shown else ("dnProtocol",))

    def transaction(
        self, applications: Mapping[str, Application], reports: dict[str, af.PfdReport]
    ) -> af.PfdManagement:
        transaction, shown = self._transaction, self._shown
        body: af.PfdManagement = {
            "self": self.link,
            "supportedFeatures": mask(self._agreed),
            "pfdDatas": {key: self.application(applications[key]) for key in sorted(applications)},
        }
        if reports:
            body["pfdReports"] = reports
        if transaction.destination is not None and AfFeature.PfdMgmtNotification in shown:
            body["notificationDestination"] = transaction.destination
        if transaction.test_requested is not None and AfFeature.Notification_test_event in shown:
            body["requestTestNotification"] = transaction.test_requested
        if transaction.socket_secret and AfFeature.Notification_websocket in shown:
            uri = (
                f"ws{self._call.root.removeprefix('http')}{WEBSOCKET_ROOT}/{transaction.id}/{transaction.socket_secret}"
            )
            body["websockNotifConfig"] = {"requestWebsocketUri": True, "websocketUri": uri}
        return body

    def application(self, application: Application) -> af.PfdData:
        data = as_provisioned(application)
        data["self"] = f"{self.link}/applications/{escape(data['externalAppId'])}"
        if self._hidden:
            data["pfds"] = {key: without(pfd, self._hidden) for key, pfd in data["pfds"].items()}
        # Table 5.11.2.1.3-1: an SMF that only pulls may keep the old PFDs for longer than the AF allows.
        delay, caching_time = data.get("allowedDelay"), self._call.service.policy.caching_time(application.id)
        cached_too_long = delay is not None and caching_time is not None and delay < caching_time
        if caching_time and cached_too_long and not any(s.covers(application.id) for s in self._call.subscriptions):
            data["cachingTime"] = caching_time
        return data
