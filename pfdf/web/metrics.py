"""Counts requests, and renders the Prometheus metrics.

Counters are summed over the workers of one node, which is one gunicorn master. Gauges describe the whole PFDF, so all
nodes give the same.
"""

from bisect import bisect_left
from collections.abc import Iterator
from itertools import accumulate

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric

from pfdf.admin.status import status as read_status
from pfdf.generated import admin
from pfdf.service import Service
from pfdf.system.counters import DeliveryCounters
from pfdf.web.operations import Operation

_COUNTED_STATUSES = (200, 201, 204, 304, 307, 400, 401, 403, 404, 405, 406, 409, 412, 413, 415, 429, 500, 501, 503, 504)
_ALWAYS_SHOWN_STATUSES = (500, 503)  # An alert can see a rise only from a series that was there at 0.
_BUCKET_BOUNDS_SECONDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0)

# Each operation has a block of cells in the node's shared counters. These are the offsets within a block:
#   a count for each of _COUNTED_STATUSES, and one for all other statuses,
#   a count for each of _BUCKET_BOUNDS_SECONDS, and one for all longer durations,
#   the sum of all durations.
_STATUS_CELLS = {status: offset for offset, status in enumerate(_COUNTED_STATUSES)}
_OTHER_STATUS_CELL = len(_COUNTED_STATUSES)
_FIRST_BUCKET_CELL = _OTHER_STATUS_CELL + 1
_SUM_CELL = _FIRST_BUCKET_CELL + len(_BUCKET_BOUNDS_SECONDS) + 1
_CELLS_IN_A_BLOCK = _SUM_CELL + 1


class Metrics:
    """Counts each answered request, and is the collector from which prometheus_client renders /metrics."""

    def __init__(self, service: Service, operations: list[Operation]) -> None:
        self._service = service
        self._counters = service.counters
        # The block under None is for requests that have no operation.
        self._block_starts: dict[Operation | None, int] = {
            operation: self._counters.reserve(_CELLS_IN_A_BLOCK) for operation in (*operations, None)
        }

    def observe(self, operation: Operation | None, status: int, seconds: float) -> None:
        """Count an answered request. Every Fetch calls this, so it only adds to three cells."""
        row = self._counters.row  # This worker's own cells, in memory that the node's workers share.
        block_start = self._block_starts[operation]
        row[block_start + _STATUS_CELLS.get(status, _OTHER_STATUS_CELL)] += 1
        row[block_start + _FIRST_BUCKET_CELL + bisect_left(_BUCKET_BOUNDS_SECONDS, seconds)] += 1
        row[block_start + _SUM_CELL] += seconds

    def render(self) -> bytes:
        """Return all metrics in Prometheus's text format. This reads the store, so call it in a thread."""
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        """Yield all metrics. prometheus_client calls this."""
        totals = self._counters.totals()
        yield from self._request_metrics(totals)
        yield self._delivery_counter(totals)
        pfdf_status = read_status(self._service)
        yield from _status_gauges(pfdf_status)
        yield _peer_gauge(pfdf_status["peers"])

    def _request_metrics(self, totals: list[float]) -> Iterator[Metric]:
        label_names = ["api", "operation"]
        requests = CounterMetricFamily("pfdf_requests", "Requests answered.", labels=[*label_names, "status"])
        durations = HistogramMetricFamily("pfdf_request_duration_seconds", "The time to answer.", labels=label_names)
        for operation, block_start in self._block_starts.items():
            labels = [operation.api, f"{operation.method} {operation.path}"] if operation else ["none", "other"]
            block = totals[block_start : block_start + _CELLS_IN_A_BLOCK]
            for status, count in zip((*_COUNTED_STATUSES, "other"), block[:_FIRST_BUCKET_CELL], strict=True):
                if count or status in _ALWAYS_SHOWN_STATUSES:
                    requests.add_metric([*labels, str(status)], count)
            if any(block):
                durations.add_metric(labels, _cumulative_buckets(block), block[_SUM_CELL])
        yield requests
        yield durations

    def _delivery_counter(self, totals: list[float]) -> Metric:
        deliveries = CounterMetricFamily("pfdf_deliveries", "Attempts to deliver.", labels=["to", "outcome"])
        for cell, labels in enumerate(DeliveryCounters.LABELS, start=self._service.deliveries.first_column):
            deliveries.add_metric(labels, totals[cell])
        return deliveries


def _cumulative_buckets(block: list[float]) -> list[tuple[str, float]]:
    """Pair each bucket's upper bound with the number of requests that took no longer, as Prometheus wants it."""
    bounds = [*map(str, _BUCKET_BOUNDS_SECONDS), "+Inf"]
    counts = accumulate(block[_FIRST_BUCKET_CELL:_SUM_CELL])
    return list(zip(bounds, counts, strict=True))


def _status_gauges(status: admin.Status) -> list[Metric]:
    subscribers = status["subscribers"]
    failing_subscribers = [subscriber for subscriber in subscribers if subscriber["lastError"]]
    backlog = sum(subscriber["behind"] or 0 for subscriber in subscribers)
    worst_lag_seconds = max((subscriber["lagSeconds"] for subscriber in subscribers), default=0)
    store_up = 0 if status["store"]["error"] else 1
    store_writable = 0 if status["store"].get("writeError") else store_up
    stalled = 1 if status["stalled"] else 0
    return [
        GaugeMetricFamily("pfdf_store_up", "Whether the store answers.", store_up),
        GaugeMetricFamily("pfdf_store_writable", "Whether the store takes writes.", store_writable),
        GaugeMetricFamily("pfdf_applications", "Applications that have PFDs.", status["applications"]),
        GaugeMetricFamily("pfdf_transactions", "Transactions of AFs.", status["transactions"]),
        GaugeMetricFamily("pfdf_subscribers", "Subscriptions, and the UDR.", len(subscribers)),
        GaugeMetricFamily("pfdf_subscribers_failing", "Those whose last delivery failed.", len(failing_subscribers)),
        GaugeMetricFamily("pfdf_delivery_backlog", "Applications lacking, over all subscribers.", backlog),
        GaugeMetricFamily("pfdf_delivery_lag_seconds", "The lag of the worst subscriber.", worst_lag_seconds),
        GaugeMetricFamily("pfdf_delivery_stalled", "Whether deliveries make no progress.", stalled),
        GaugeMetricFamily("pfdf_pending_reports", "Messages that AFs have yet to take.", status["pendingReports"]),
    ]


def _peer_gauge(peers: list[admin.Peer]) -> Metric:
    gauge = GaugeMetricFamily("pfdf_peer_up", "Whether the last call to a peer worked.", labels=["peer"])
    for peer in peers:
        gauge.add_metric([peer["name"]], 0 if peer["state"] == "failing" else 1)
    return gauge
