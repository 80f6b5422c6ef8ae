"""Transactions and applications as an AF sees them (TS 29.122 clause 5.11.2.1)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import cast

from pfdf.domain.application import Application
from pfdf.domain.features import AfFeature, mask, negotiate
from pfdf.domain.links import escape
from pfdf.domain.pfds import without
from pfdf.domain.transaction import Transaction
from pfdf.generated import af
from pfdf.handlers.call import Call

WEBSOCKET_ROOT = "/pfdf-websocket/v1"
"""The path under which AFs connect for notifications over a WebSocket."""


def transaction_link(call: Call, af_id: str, transaction_id: str) -> str:
    """The absolute URI of a transaction."""
    return call.link("af", af_id, "transactions", transaction_id)


def as_provisioned(application: Application) -> af.PfdData:
    """The application as its AF provisioned it, without an NWDAF's PFDs. This is what a patch applies to."""
    owner = application.owner
    assert owner
    pfds = cast("dict[str, af.Pfd]", application.provisioned)  # They are stored as the AF sent them.
    data: af.PfdData = {"externalAppId": owner.external_id, "pfds": pfds}
    if owner.allowed_delay is not None:
        data["allowedDelay"] = owner.allowed_delay
    return data


class Presenter:
    """Makes the bodies that show one transaction, or one of its applications, to the AF.

    The AF gets back all that it sent. But if it gives a mask in the query parameter `supp-feat`, it gets only the
    members of those features.
    """

    def __init__(self, call: Call, transaction: Transaction, supp_feat: str | None = None) -> None:
        self._call = call
        self._transaction = transaction
        self.link = transaction_link(call, transaction.af, transaction.id)

        # The body has the members of the shown features, and names the agreed ones in `supportedFeatures`.
        offered = call.service.release.af_features
        if supp_feat is None:
            self._shown_features = offered
            self._agreed_features = transaction.features & offered
        else:
            self._shown_features = negotiate(offered, supp_feat)
            self._agreed_features = self._shown_features

        self._hidden_members: frozenset[str] = frozenset()
        if AfFeature.DomainNameProtocol not in self._shown_features:
            self._hidden_members = frozenset({"dnProtocol"})

    def transaction(
        self, applications: Mapping[str, Application], reports: dict[str, af.PfdReport]
    ) -> af.PfdManagement:
        """Show the transaction with these applications, by external id, and the reports on any that have failed."""
        transaction = self._transaction
        shown = self._shown_features
        pfd_datas = {external_id: self.application(applications[external_id]) for external_id in sorted(applications)}
        body: af.PfdManagement = {
            "self": self.link,
            "supportedFeatures": mask(self._agreed_features),
            "pfdDatas": pfd_datas,
        }
        if reports:
            body["pfdReports"] = reports
        if transaction.destination is not None and AfFeature.PfdMgmtNotification in shown:
            body["notificationDestination"] = transaction.destination
        if transaction.test_requested is not None and AfFeature.Notification_test_event in shown:
            body["requestTestNotification"] = transaction.test_requested
        if transaction.socket_secret and AfFeature.Notification_websocket in shown:
            body["websockNotifConfig"] = {"requestWebsocketUri": True, "websocketUri": self._websocket_uri()}
        return body

    def application(self, application: Application) -> af.PfdData:
        """Show one of the transaction's applications."""
        data = as_provisioned(application)
        data["self"] = f"{self.link}/applications/{escape(data['externalAppId'])}"
        if self._hidden_members:
            data["pfds"] = {pfd_id: without(pfd, self._hidden_members) for pfd_id, pfd in data["pfds"].items()}

        # Table 5.11.2.1.3-1: `cachingTime` warns the AF that its allowed delay cannot be kept. That is so if no SMF is
        # notified of the application, and those that pull it may keep the old PFDs for longer than the delay.
        allowed_delay = data.get("allowedDelay")
        caching_time = self._call.service.policy.caching_time(application.id)
        if caching_time and allowed_delay is not None and allowed_delay < caching_time:
            is_notified = any(subscription.covers(application.id) for subscription in self._call.subscriptions)
            if not is_notified:
                data["cachingTime"] = caching_time
        return data

    def _websocket_uri(self) -> str:
        root = "ws" + self._call.root.removeprefix("http")  # `http` becomes `ws`, and `https` becomes `wss`.
        return f"{root}{WEBSOCKET_ROOT}/{self._transaction.id}/{self._transaction.socket_secret}"
