"""Serves what `pfdf enforce` has counted to Prometheus."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from pfdf.client.smf import Subscriber
from pfdf.errors import SetupError
from pfdf.packets.enforcing.connections import MISS_REASONS
from pfdf.packets.enforcing.counts import Totals
from pfdf.packets.enforcing.engine import Engine
from pfdf.settings import split_address


def serve_metrics(address: str, engine: Engine, subscriber: Subscriber) -> None:
    """Start a server in a thread of its own. An address that is only a port is on loopback."""
    registry = CollectorRegistry()
    registry.register(_EnforceCollector(engine, subscriber))
    try:
        host, port = split_address(f"127.0.0.1:{address}" if address.isdecimal() else address)
        start_http_server(port, host, registry)
    except (OSError, ValueError) as error:
        raise SetupError(f"--metrics: {getattr(error, 'strerror', None) or error}") from error


class _EnforceCollector(Collector):
    """Reads the engine's counts for each scrape."""

    def __init__(self, engine: Engine, subscriber: Subscriber) -> None:
        self._engine = engine
        self._subscriber = subscriber

    def collect(self) -> Iterator[Metric]:
        yield from _traffic_metrics(self._engine.totals)
        if self._engine.rules.policy.counts_each_ue:
            yield _ue_metric(self._engine.totals)
        yield from self._health_metrics()

    def _health_metrics(self) -> Iterator[Metric]:
        engine = self._engine
        connections = engine.connections
        is_in_step = engine.is_in_step and self._subscriber.in_sync.is_set()
        yield GaugeMetricFamily("pfdf_enforce_in_step", "1 if the PFDF answers and nft takes our rules.", is_in_step)
        yield GaugeMetricFamily(
            "pfdf_enforce_learnt_addresses", "Addresses learnt from DNS.", engine.rules.learnt.count
        )
        yield GaugeMetricFamily("pfdf_enforce_connections", "Connections that we remember.", connections.judged_count)
        yield CounterMetricFamily(
            "pfdf_enforce_verdicts",
            "Connections that got a verdict, which says to which application they belong.",
            connections.verdict_count,
        )
        yield CounterMetricFamily(
            "pfdf_enforce_missed_packets",
            "First packets that we did not read in time.",
            engine.packet_log.missed_count(),
        )
        missed = CounterMetricFamily(
            "pfdf_enforce_missed_connections", "Connections that got no verdict.", labels=["reason"]
        )
        for reason in MISS_REASONS:
            missed.add_metric([reason], connections.missed[reason])
        yield missed


def _traffic_metrics(totals: Totals) -> Iterator[Metric]:
    labels = ["application", "direction"]
    packets = CounterMetricFamily(
        "pfdf_enforce_packets", "IP packets. Those that GRO has joined are one.", labels=labels
    )
    byte_counts = CounterMetricFamily("pfdf_enforce_bytes", "IP bytes.", labels=labels)
    for application_id, counts in totals.applications.items():
        packets.add_metric([application_id, "uplink"], counts.packets_up)
        packets.add_metric([application_id, "downlink"], counts.packets_down)
        byte_counts.add_metric([application_id, "uplink"], counts.bytes_up)
        byte_counts.add_metric([application_id, "downlink"], counts.bytes_down)
    unrecognised = CounterMetricFamily("pfdf_enforce_unrecognised_bytes", "Of no application.", labels=["direction"])
    unrecognised.add_metric(["uplink"], totals.unrecognised.bytes_up)
    unrecognised.add_metric(["downlink"], totals.unrecognised.bytes_down)
    yield from (packets, byte_counts, unrecognised)


def _ue_metric(totals: Totals) -> Metric:
    family = CounterMetricFamily("pfdf_enforce_ue_bytes", "IP bytes.", labels=["application", "ue", "direction"])
    for key, byte_count in totals.ue_bytes.items():
        family.add_metric(list(key), byte_count)
    return family
