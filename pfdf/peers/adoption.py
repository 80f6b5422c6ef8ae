"""Makes what a UDR holds an AF's applications, under the same rules as any provisioning."""

from typing import Any, NamedTuple

from pfdf.domain.pfds import check_application
from pfdf.domain.provisioning import Plan, RequestedChange, StoredState
from pfdf.errors import BadRequest
from pfdf.openapi.schemas import Schema
from pfdf.service import Service
from pfdf.store.transactions import Target

_BATCH = 500


class Adoption(NamedTuple):
    adopted: list[str]
    present: list[str]
    refused: dict[str, str]


def adopt(service: Service, af: str, held: list[Any]) -> Adoption:
    schema = Schema(service.release.documents["af"], {"$ref": "#/components/schemas/PfdData"}, strict=False)
    external_ids = {internal: external for external, internal in service.policy.internal_ids.items()}
    result, datas = Adoption([], [], {}), {}
    for number, entry in enumerate(held, 1):
        name = f"entry {number}"
        try:
            name = external_ids.get(entry["applicationId"], entry["applicationId"])
            if data := _as_pfd_data(name, entry):
                schema.check(data)
                check_application(name, data)
                datas[name] = data
        except BadRequest as error:
            result.refused[str(name)] = str(error)
        except (KeyError, TypeError, AttributeError):
            result.refused[str(name)] = "it is not a PfdDataForAppExt whose PFDs have distinct ids"
    items = list(datas.items())
    for at in range(0, len(items), _BATCH):
        after, reports, _ = _provision(service, af, dict(items[at : at + _BATCH]))
        result.adopted.extend(after.owned)
        for code, report in reports.items():
            if code == "APP_ID_DUPLICATED":
                result.present.extend(report["externalAppIds"])
            else:
                result.refused.update({key: reports.reasons.get(key, code) for key in report["externalAppIds"]})
    return result


def _as_pfd_data(external_id: str, entry: Any) -> Any:
    """None if it has only an NWDAF's PFDs, which no AF may own."""
    own = [pfd for pfd in entry["pfds"] if pfd.get("sourceNfType") != "NWDAF"]
    if entry["pfds"] and not own:
        return None
    stated = ({name: value for name, value in pfd.items() if value is not None} for pfd in own)
    named = ({"pfdId": f"udr-{number}", **pfd} for number, pfd in enumerate(stated, 1))  # A UDR's PFD need have no id.
    pfds = {pfd["pfdId"]: pfd for pfd in named}
    if len(pfds) < len(own) or not all(isinstance(key, str) for key in pfds):
        raise KeyError
    return {"externalAppId": external_id, "pfds": pfds, "allowedDelay": entry.get("allowedDelay")}


def _provision(service: Service, af: str, datas: dict[str, Any]) -> Plan:
    def edit(holdings: StoredState) -> RequestedChange:
        return RequestedChange(holdings.transaction, datas)

    return service.transactions.write(Target.for_new(af, datas), edit, author="UDR import")
