"""Whether this worker is a good place to deliver from: its mirror is current, and someone answers it."""

import time

from pfdf.store.mirror.replica import Replica

_LONGEST = 600.0  # seconds


class Reach:
    def __init__(self, replica: Replica, lease_time: float) -> None:
        self._replica, self._lease_time = replica, lease_time
        self._answered_at = 0.0
        self._silent_since: float | None = None
        self._patience = 2 * lease_time

    def answered(self) -> None:
        self._answered_at, self._silent_since, self._patience = time.monotonic(), None, 2 * self._lease_time

    def unanswered(self, since: float) -> None:
        """Someone has not answered since then. That says nothing of us if another has."""
        if self._silent_since is None and self._answered_at < since:
            self._silent_since = since

    def idle(self) -> None:
        """We have stopped trying."""
        self._silent_since = None

    def hindrance(self) -> str | None:
        if self._replica.staleness > 1 + self._lease_time / 2:
            return "this worker is behind the store"
        if self._silent_since is not None and time.monotonic() > self._silent_since + self._patience:
            return "nobody answers this worker"
        return None

    def gave_way(self) -> None:
        """If the fault is the receivers', no node does better. So each change of hands takes longer than the last."""
        if self._silent_since is not None:
            self._patience = min(_LONGEST, 2 * self._patience)
