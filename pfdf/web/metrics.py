"""Prometheus metrics. Counters are summed over a node's workers; gauges describe the whole PFDF."""

from bisect import bisect_left
from collections.abc import Iterator
from itertools import accumulate

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric

from pfdf.admin.status import status
from pfdf.counters import Outcomes
from pfdf.service import Service
from pfdf.web.operations import Operation, Operations

_STATUSES = 200, 201, 204, 307, 400, 401, 403, 404, 405, 406, 409, 413, 415, 429, 500, 503
_COLUMN = {code: column for column, code in enumerate(_STATUSES)}
_BOUNDS = 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0
# An operation's cells: each status, other statuses, each bucket, the last bucket, the sum of seconds.
_OTHER = len(_STATUSES)
_BUCKETS = _OTHER + 1
_SUM = _BUCKETS + len(_BOUNDS) + 1


class Metrics:
    def __init__(self, service: Service, operations: Operations) -> None:
        self._service, self._counters = service, service.counters
        self._first: dict[Operation | None, int] = {
            each: self._counters.reserve(_SUM + 1) for each in (*operations.all, None)
        }

    def observe(self, operation: Operation | None, code: int, seconds: float) -> None:
        row, first = self._counters.row, self._first[operation]
        row[first + _COLUMN.get(code, _OTHER)] += 1
        row[first + _BUCKETS + bisect_left(_BOUNDS, seconds)] += 1
        row[first + _SUM] += seconds

    def render(self) -> bytes:
        """It reads the store, so call it in a thread."""
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        totals = self._counters.totals()
        yield from self._requests(totals)
        deliveries = CounterMetricFamily("pfdf_deliveries", "Attempts to deliver.", labels=["to", "outcome"])
        for labels, count in zip(Outcomes.LABELS, totals[self._service.deliveries.first :], strict=False):
            deliveries.add_metric(labels, count)
        yield deliveries
        yield from self._gauges()

    def _requests(self, totals: list[float]) -> Iterator[Metric]:
        names = ["api", "operation"]
        requests = CounterMetricFamily("pfdf_requests", "Requests answered.", labels=[*names, "status"])
        durations = HistogramMetricFamily("pfdf_request_duration_seconds", "The time to answer.", labels=names)
        for operation, first in self._first.items():
            labels = [operation.api, f"{operation.method} {operation.path}"] if operation else ["none", "other"]
            cells = totals[first : first + _SUM + 1]
            for code, count in zip((*_STATUSES, "other"), cells, strict=False):
                if count or code in (500, 503):  # An alert can see a rise only from a series that was there at 0.
                    requests.add_metric([*labels, str(code)], count)
            if any(cells):
                buckets = zip((*map(str, _BOUNDS), "+Inf"), accumulate(cells[_BUCKETS:_SUM]), strict=True)
                durations.add_metric(labels, list(buckets), cells[_SUM])
        yield from (requests, durations)

    def _gauges(self) -> Iterator[Metric]:
        found = status(self._service)
        subscribers = found["subscribers"]
        gauges = {
            "store_up": ("Whether the store answers.", not found["store"]["error"]),
            "applications": ("Applications that have PFDs.", found["applications"]),
            "transactions": ("Transactions of AFs.", found["transactions"]),
            "subscribers": ("Subscriptions, and the UDR.", len(subscribers)),
            "subscribers_failing": (
                "Those whose last delivery failed.",
                sum(bool(s["lastError"]) for s in subscribers),
            ),
            "delivery_backlog": (
                "Applications lacking, over all subscribers.",
                sum(s["behind"] or 0 for s in subscribers),
            ),
            "delivery_lag_seconds": (
                "The lag of the worst subscriber.",
                max((s["lagSeconds"] for s in subscribers), default=0),
            ),
            "delivery_stalled": ("Whether deliveries make no progress.", bool(found["stalled"])),
            "pending_reports": ("Messages that AFs have yet to take.", found["pendingReports"]),
        }
        for name, (meaning, value) in gauges.items():
            yield GaugeMetricFamily(f"pfdf_{name}", meaning, value)
        peers = GaugeMetricFamily("pfdf_peer_up", "Whether the last call to a peer worked.", labels=["peer"])
        for peer in found["peers"]:
            peers.add_metric([peer["name"]], peer["state"] != "failing")
        yield peers
