"""An AF's transaction, and the channel on which the AF is notified about it (TS 29.122 clause 5.2.5)."""

from __future__ import annotations

from dataclasses import dataclass, replace

from pfdf.domain.features import AfFeature, negotiate
from pfdf.errors import Fault, Forbidden
from pfdf.generated import af as af_models

_NOTIFYING_FEATURES = AfFeature.PfdMgmtNotification | AfFeature.Notification_test_event


@dataclass(frozen=True, slots=True)
class Transaction:
    """A set of applications that one AF manages together.

    This has only the transaction's own members; each application names the transaction in its `owner`. The names of
    the fields are the stored format, and must not change.
    """

    id: str
    af: str
    """The AF's `scsAsId`."""
    features: AfFeature = AfFeature(0)  # noqa: RUF009 (immutable)
    """The features that were negotiated."""
    destination: str | None = None
    """The AF's `notificationDestination`."""
    test_requested: bool | None = None
    """The AF's `requestTestNotification`; None if it left that out."""
    socket_secret: str | None = None
    """The random last segment of the transaction's WebSocket URI, if it has one."""
    size: int = 0
    """The number of its applications, which `provisioning.plan_write` keeps. A transaction ends with its last one."""
    sequence: int = 0
    """The number of the last message queued for the AF. `reports.enqueue` raises it."""

    @property
    def channel(self) -> str | None:
        """What identifies the way to notify the AF: its WebSocket's secret, or else its destination.

        It is None if the AF cannot be notified.
        """
        if self.socket_secret:
            return self.socket_secret
        if self.features & _NOTIFYING_FEATURES:
            return self.destination
        return None

    @property
    def wants_reports(self) -> bool:
        """Whether the AF is to be told of changes that do not reach the SMFs in time."""
        return AfFeature.PfdMgmtNotification in self.features and self.channel is not None

    @property
    def channel_to_test(self) -> str | None:
        """The channel, if the AF wants a test notification on it. One is sent each time that this changes."""
        if self.test_requested and AfFeature.Notification_test_event in self.features:
            return self.channel
        return None

    def replaced(self, body: af_models.PfdManagement, offered: AfFeature, new_secret: str) -> Transaction:
        """Return the transaction as it is after a POST or PUT of `body`.

        The features stay as they were unless the body states the AF's, which are then negotiated with those that we
        have `offered`. `new_secret` is used only if the AF asks for a WebSocket.
        """
        features = self.features
        if "supportedFeatures" in body:
            features = negotiate(offered, body["supportedFeatures"])

        socket_secret = None
        if AfFeature.Notification_websocket in features:
            socket_secret = self._next_socket_secret(body.get("websockNotifConfig", {}), new_secret)

        return replace(
            self,
            features=features,
            destination=body.get("notificationDestination"),
            test_requested=body.get("requestTestNotification"),
            socket_secret=socket_secret,
        )

    def _next_socket_secret(self, config: af_models.WebsockNotifConfig, new_secret: str) -> str | None:
        """The present secret if the AF sends its URI back, the new one if it asks for a first URI, and else None."""
        if self.socket_secret and config.get("websocketUri", "").endswith(f"/{self.socket_secret}"):
            return self.socket_secret
        if not config.get("requestWebsocketUri"):
            return None
        if self.socket_secret:  # Clause 5.2.5.4 allows no second URI.
            reason = "The transaction has a WebSocket URI already; send it back in websocketUri to keep it."
            fault = Fault("/websockNotifConfig/requestWebsocketUri", reason)
            raise Forbidden("MODIFICATION_NOT_ALLOWED", reason, fault)
        return new_secret
