"""What a follower needs of the way to its SMF or UDR."""

from collections.abc import Container
from typing import NamedTuple, Protocol

from pfdf.domain.application import Application
from pfdf.domain.subscription import Progress, Subscription
from pfdf.errors import Unreachable


class Batch(NamedTuple):
    applications: list[Application]
    doubted: Container[str]
    """Those on which no delta may build."""
    resending: bool
    stretch: int
    """By which the time-out is multiplied."""


class Receipt(NamedTuple):
    failures: dict[str, str]
    """The cause for each application that failed."""
    repeated: bool = False
    """A first try got no answer, and may still land."""
    pulled: bool = False
    """The follower fetches the content itself, from whichever node."""


class Channel(Protocol):
    batch: int
    """The most applications for one `send`."""
    timeout: float

    async def send(self, subscription: Subscription, progress: Progress, batch: Batch) -> Receipt:
        """Raises Unreachable if all may have failed, and NoAnswer if they may yet be applied."""

    async def failed(self, subscription: Subscription, error: Unreachable, failures: int, seconds: float) -> None:
        """It has now failed that many times in a row, and for that long."""

    def recovered(self, subscription: Subscription) -> None: ...
