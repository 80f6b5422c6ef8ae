"""The applications of which we cannot be sure what a follower holds, though it may have acknowledged them since.

A request that got no answer may still be applied, even after its successors. An SMF that was pushed may have fetched
from a node that was cut off. So each such application is sent whole again after each of the `waits`.
"""

from collections import OrderedDict
from collections.abc import Iterable, Iterator, Sequence
from itertools import takewhile


class Doubts:
    def __init__(self, waits: Sequence[float]) -> None:
        self._waits = waits
        self._stages = [OrderedDict[str, float]() for _ in waits]  # each by the time at which its wait ends
        self.unsaved: dict[str, bool] = {}
        """Those that came into doubt, or out of it."""

    def __contains__(self, application_id: object) -> bool:
        return any(application_id in stage for stage in self._stages)

    def __iter__(self) -> Iterator[str]:
        return (key for stage in self._stages for key in stage)

    def add(self, ids: Iterable[str], now: float) -> None:
        """The waits begin anew for one that was in doubt already."""
        for key in ids:
            if not [stage.pop(key) for stage in self._stages if key in stage]:
                self.unsaved[key] = True
            self._stages[0][key] = now + self._waits[0]

    @property
    def next_time(self) -> float | None:
        return min((next(iter(stage.values())) for stage in self._stages if stage), default=None)

    def ripe(self, now: float) -> Iterator[str]:
        """Those whose wait is over."""
        return (key for stage in self._stages for key, _ in takewhile(lambda item: item[1] <= now, stage.items()))

    def resent(self, ids: Iterable[str], now: float) -> None:
        for key in ids:
            number = next(number for number, stage in enumerate(self._stages) if key in stage)
            del self._stages[number][key]
            if number + 1 < len(self._stages):
                self._stages[number + 1][key] = now + self._waits[number + 1]
            else:
                self.unsaved[key] = False
