"""Reads and changes an AF's applications with the operations that every release of TS 29.122 has."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any
from urllib.parse import parse_qsl

import orjson

from pfdf.catalogue.plan import CataloguePlan
from pfdf.client.remote import AF_ROOT, Remote
from pfdf.domain.features import AfFeature, mask
from pfdf.domain.provisioning import REASONS
from pfdf.errors import PfdfError
from pfdf.links import escape

_BATCH, _FEW, _BATCH_BYTES = 500, 8, 2_000_000


class Provisioner:
    def __init__(self, remote: Remote, af: str) -> None:
        self._remote, self._collection = remote, f"{AF_ROOT}/{escape(af)}/transactions"
        self._paths: dict[str, str] = {}
        self.reasons: dict[str, str] = {}
        """Why applications were refused, where the PFDF has said."""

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

    def carry_out(
        self, plan: CataloguePlan, wanted: Mapping[str, Any], advance: Callable[[int], None], *, few: bool = False
    ) -> dict[str, str]:
        """Returns the failure code of each application refused. Removals go last, so a rename leaves no gap.

        With `few` in each request, the answer has room for the reason of each.
        """
        reports: list[Any] = []
        for batch in _batches({key: wanted[key] for key in plan.add}, _FEW if few else _BATCH):
            body = {"supportedFeatures": mask(AfFeature.DomainNameProtocol), "pfdDatas": batch}
            status, answer = self._write("POST", self._collection, body, [500])
            reports += answer if status == 500 else answer.get("pfdReports", {}).values()
            advance(len(batch))
        for key in plan.change:
            status, answer = self._write("PUT", self._paths[key], wanted[key], [403, 409, 500])
            reports += [answer] if status >= 400 else []
            advance(1)
        for key in plan.remove:
            self._remote.call("DELETE", self._paths[key])
            advance(1)
        return {key: report["failureCode"] for report in reports for key in report["externalAppIds"]}

    def _write(self, method: str, path: str, body: Any, also: list[int]) -> tuple[int, Any]:
        answer = self._remote.call(method, path, body, also=also)
        self.reasons |= dict(parse_qsl(answer.headers.get(REASONS, "")))
        return answer.status, answer.body


def _batches(datas: Mapping[str, Any], most: int) -> Iterator[dict[str, Any]]:
    batch: dict[str, Any] = {}
    size = 0
    for key, data in datas.items():
        more = len(orjson.dumps(data))
        if batch and (len(batch) == most or size + more > _BATCH_BYTES):
            yield batch
            batch, size = {}, 0
        batch[key], size = data, size + more
    if batch:
        yield batch
