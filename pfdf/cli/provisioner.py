"""Reads and changes an AF's applications with the operations that every release of TS 29.122 has."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import orjson

from pfdf.catalogue.plan import Plan
from pfdf.cli.remote import AF_ROOT, Remote
from pfdf.domain.features import AfFeature, mask
from pfdf.errors import PfdfError
from pfdf.links import escape

_BATCH, _BATCH_BYTES = 500, 2_000_000


class Provisioner:
    def __init__(self, remote: Remote, af: str) -> None:
        self._remote, self._collection = remote, f"{AF_ROOT}/{escape(af)}/transactions"
        self._paths: dict[str, str] = {}

    def read(self) -> dict[str, Any]:
        """PfdData by id. Paths are built on --url, since a link may name an address that we cannot reach."""
        present = {}
        try:
            for transaction in self._remote.call("GET", self._collection).body:
                home = f"{self._collection}/{transaction['self'].rpartition('/')[2]}/applications"
                for key, data in transaction["pfdDatas"].items():
                    present[key] = data
                    self._paths[key] = f"{home}/{data['self'].rpartition('/')[2] if 'self' in data else escape(key)}"
        except (TypeError, KeyError, AttributeError):
            raise PfdfError(f"{self._remote.url} did not answer with a list of transactions: is it a PFDF?") from None
        return present

    def carry_out(self, plan: Plan, wanted: Mapping[str, Any], advance: Callable[[int], None]) -> dict[str, str]:
        """Returns the failure code of each application refused. Removals go last, so a rename leaves no gap."""
        reports: list[Any] = []
        for batch in _batches({key: wanted[key] for key in plan.add}):
            body = {"supportedFeatures": mask(AfFeature.DomainNameProtocol), "pfdDatas": batch}
            status, answer = self._remote.call("POST", self._collection, body, also=[500])
            reports += answer if status == 500 else answer.get("pfdReports", {}).values()
            advance(len(batch))
        for key in plan.change:
            status, answer = self._remote.call("PUT", self._paths[key], wanted[key], also=[403, 409, 500])
            reports += [answer] if status >= 400 else []
            advance(1)
        for key in plan.remove:
            self._remote.call("DELETE", self._paths[key])
            advance(1)
        return {key: report["failureCode"] for report in reports for key in report["externalAppIds"]}


def _batches(datas: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    batch: dict[str, Any] = {}
    size = 0
    for key, data in datas.items():
        more = len(orjson.dumps(data))
        if batch and (len(batch) == _BATCH or size + more > _BATCH_BYTES):
            yield batch
            batch, size = {}, 0
        batch[key], size = data, size + more
    if batch:
        yield batch
