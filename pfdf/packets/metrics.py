"""What `pfdf enforce` has counted, for Prometheus."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from pfdf.client.smf import Subscriber
from pfdf.errors import SetupError
from pfdf.packets.enforcer import Enforcer
from pfdf.settings import split_address


def serve_metrics(address: str, enforcer: Enforcer, smf: Subscriber) -> None:
    registry = CollectorRegistry()
    registry.register(_Counts(enforcer, smf))
    try:
        host, port = split_address(f"127.0.0.1:{address}" if address.isdecimal() else address)
        start_http_server(port, host, registry)
    except (OSError, ValueError) as error:
        raise SetupError(f"--metrics: {getattr(error, 'strerror', None) or error}") from error


class _Counts(Collector):
    def __init__(self, enforcer: Enforcer, smf: Subscriber) -> None:
        self._enforcer, self._smf = enforcer, smf

    def collect(self) -> Iterator[Metric]:
        for unit in ("packets", "bytes"):
            family = CounterMetricFamily(f"pfdf_enforce_{unit}", f"IP {unit}.", labels=["application", "direction"])
            for key, counts in self._enforcer.counts.items():
                family.add_metric([key, "uplink"], getattr(counts, f"{unit}_up"))
                family.add_metric([key, "downlink"], getattr(counts, f"{unit}_down"))
            yield family
        yield GaugeMetricFamily("pfdf_enforce_learnt_addresses", "Addresses learnt from DNS.", self._enforcer.learnt)
        in_step = self._enforcer.in_step and self._smf.in_sync.is_set()
        yield GaugeMetricFamily("pfdf_enforce_in_step", "1 if the PFDF answers and nft takes our rules.", in_step)
