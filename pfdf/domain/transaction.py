"""A transaction's own members, and the channel on which its AF is notified (TS 29.122 clause 5.2.5)."""

from __future__ import annotations

from dataclasses import dataclass, replace

from pfdf.domain.features import AfFeature, negotiate
from pfdf.errors import Fault, Forbidden
from pfdf.generated import af as models


@dataclass(frozen=True, slots=True)
class Transaction:
    id: str
    af: str
    features: AfFeature = AfFeature(0)  # noqa: RUF009 (immutable)
    destination: str | None = None
    test_requested: bool | None = None
    socket_secret: str | None = None
    size: int = 0
    sequence: int = 0
    """The number of the last message queued for the AF."""

    @property
    def channel(self) -> str | None:
        """What tells one notification channel from another. A WebSocket goes before a destination."""
        may_call = self.features & (AfFeature.PfdMgmtNotification | AfFeature.Notification_test_event)
        return self.socket_secret or (self.destination if may_call else None)

    @property
    def wants_reports(self) -> bool:
        return AfFeature.PfdMgmtNotification in self.features and self.channel is not None

    @property
    def channel_to_test(self) -> str | None:
        return self.channel if self.test_requested and AfFeature.Notification_test_event in self.features else None

    def replaced(self, body: models.PfdManagement, offered: AfFeature, new_secret: str) -> Transaction:
        """After a POST or PUT of `body`. Features stay as agreed unless the body states them."""
        features = negotiate(offered, body["supportedFeatures"]) if "supportedFeatures" in body else self.features
        wants_socket = AfFeature.Notification_websocket in features
        return replace(
            self,
            features=features,
            destination=body.get("notificationDestination"),
            test_requested=body.get("requestTestNotification"),
            socket_secret=self._secret(body.get("websockNotifConfig", {}), new_secret) if wants_socket else None,
        )

    def _secret(self, config: models.WebsockNotifConfig, new_secret: str) -> str | None:
        if self.socket_secret and config.get("websocketUri", "").endswith(f"/{self.socket_secret}"):
            return self.socket_secret
        if not config.get("requestWebsocketUri"):
            return None
        if self.socket_secret:  # Clause 5.2.5.4
            reason = "The transaction has a WebSocket URI already; send it back in websocketUri to keep it."
            raise Forbidden(
                "MODIFICATION_NOT_ALLOWED", reason, Fault("/websockNotifConfig/requestWebsocketUri", reason)
            )
        return new_secret
