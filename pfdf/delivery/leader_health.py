"""Whether this worker is a good place to send from: its mirror is current, and someone answers it.

A task's leader is the one worker of all nodes that runs it, under a claim that lasts `lease_time` seconds. The senders
record their answers here, and `background_tasks.py` asks for `reason_to_resign`.
"""

import time

from pfdf.store.mirror.sync import MirrorSync

_MAX_SILENCE_SECONDS = 600.0


class LeaderHealth:
    """Tells the leader of a sending task when a worker on another node might do better."""

    def __init__(self, mirror_sync: MirrorSync, lease_time: float) -> None:
        self._mirror_sync = mirror_sync
        self._lease_time = lease_time
        self._last_answer_at = 0.0
        self._silent_since: float | None = None
        self._allowed_silence = 2 * lease_time

    @staticmethod
    def now() -> float:
        """The clock in which `record_no_answer` takes its time."""
        return time.monotonic()

    def record_answer(self) -> None:
        """Note that some receiver has answered, even if with an error."""
        self._last_answer_at = self.now()
        self._silent_since = None
        self._allowed_silence = 2 * self._lease_time

    def record_no_answer(self, trying_since: float) -> None:
        """Note that one receiver has not answered since then. That says nothing of us if another has."""
        if self._silent_since is None and self._last_answer_at < trying_since:
            self._silent_since = trying_since

    def stopped_trying(self) -> None:
        """Note that nothing is being sent, so that silence is no sign of trouble."""
        self._silent_since = None

    def reason_to_resign(self) -> str | None:
        """Why another node should take the task over; None if this worker is fit for it."""
        allowed_staleness = 1 + self._lease_time / 2  # A mirror at rest is checked only once a second.
        if self._mirror_sync.staleness > allowed_staleness:
            return "this worker is behind the store"
        if self._silent_since is not None and self.now() > self._silent_since + self._allowed_silence:
            return "nobody answers this worker"
        return None

    def resigned(self) -> None:
        """Wait longer before the next resignation. If the receivers are at fault, no node does better."""
        if self._silent_since is not None:
            self._allowed_silence = min(_MAX_SILENCE_SECONDS, 2 * self._allowed_silence)
