"""Takes over the applications that a UDR holds, for `pfdf udr import`.

They become one AF's applications, under the same rules as if that AF had provisioned them.

The UDR knows an application by its internal id, as SMFs do, and the AF knows it by its external id. The two are the
same unless PFDF_INTERNAL_IDS maps one to the other.
"""

from typing import Any, NamedTuple

from pfdf.domain.pfds import check_application
from pfdf.domain.provisioning import Plan, RequestedChange, StoredState
from pfdf.errors import BadRequest
from pfdf.generated.af import PfdData
from pfdf.openapi.schemas import Schema
from pfdf.service import Service
from pfdf.store.transactions import Target

_APPLICATIONS_PER_TRANSACTION = 500  # Each transaction is one write, during which the store serves nobody else.


class Adoption(NamedTuple):
    """What became of each application, by external id. The field names are members of the command's JSON output."""

    adopted: list[str]
    present: list[str]
    """Those that pfdf had already, and that stay as they are."""
    refused: dict[str, str]
    """The reason for each."""


def adopt(service: Service, af: str, udr_entries: list[Any]) -> Adoption:
    """Provision for an AF each sound application that pfdf lacks. The entries are the UDR's JSON, as yet unchecked."""
    sound, refused = _convert_and_check(service, udr_entries)
    adoption = Adoption(adopted=[], present=[], refused=refused)
    external_ids = list(sound)
    for start in range(0, len(external_ids), _APPLICATIONS_PER_TRANSACTION):
        batch_ids = external_ids[start : start + _APPLICATIONS_PER_TRANSACTION]
        plan = _create_transaction(service, af, {external_id: sound[external_id] for external_id in batch_ids})
        _add_results(adoption, plan)
    return adoption


def _convert_and_check(service: Service, udr_entries: list[Any]) -> tuple[dict[str, PfdData], dict[str, str]]:
    """Return the sound applications as an AF would send them, and the reason why each of the others is refused.

    Both are by external id. An application whose PFDs all came from an NWDAF is in neither.
    """
    schema = Schema(service.release.documents["af"], {"$ref": "#/components/schemas/PfdData"}, strict=False)
    external_ids = {internal_id: external_id for external_id, internal_id in service.policy.internal_ids.items()}
    sound: dict[str, PfdData] = {}
    refused: dict[str, str] = {}
    for number, entry in enumerate(udr_entries, start=1):
        external_id = f"entry {number}"  # An entry without an id is reported by its position.
        try:
            internal_id = entry["applicationId"]
            external_id = external_ids.get(internal_id, internal_id)
            if pfd_data := _as_pfd_data(external_id, entry):
                schema.check(pfd_data)
                check_application(external_id, pfd_data)
                sound[external_id] = pfd_data
        except BadRequest as error:
            refused[str(external_id)] = str(error)
        except (KeyError, TypeError, AttributeError):
            refused[str(external_id)] = "it is not a PfdDataForAppExt whose PFDs have distinct ids"
    return sound, refused


def _as_pfd_data(external_id: str, entry: Any) -> PfdData | None:
    """Convert a UDR's PfdDataForAppExt. Returns None if all its PFDs came from an NWDAF, as no AF may own those.

    A malformed entry raises KeyError, TypeError or AttributeError.
    """
    udr_pfds = [pfd for pfd in entry["pfds"] if pfd.get("sourceNfType") != "NWDAF"]
    if entry["pfds"] and not udr_pfds:
        return None
    pfds: dict[str, Any] = {}
    for number, udr_pfd in enumerate(udr_pfds, start=1):
        members = {name: value for name, value in udr_pfd.items() if value is not None}
        pfd_id = members.get("pfdId", f"udr-{number}")  # A UDR's PFD need have no id.
        if not isinstance(pfd_id, str) or pfd_id in pfds:
            raise KeyError(pfd_id)
        pfds[pfd_id] = {"pfdId": pfd_id, **members}
    return {"externalAppId": external_id, "pfds": pfds, "allowedDelay": entry.get("allowedDelay")}


def _create_transaction(service: Service, af: str, pfd_datas: dict[str, PfdData]) -> Plan:
    """Write these applications as a new transaction of the AF. The result says which were stored and which failed."""

    def request_all(stored: StoredState) -> RequestedChange:
        return RequestedChange(stored.transaction, pfd_datas)

    return service.transactions.write(Target.for_new(af, pfd_datas), request_all, author="UDR import")


def _add_results(adoption: Adoption, plan: Plan) -> None:
    """Add to `adoption` what became of the applications of one transaction."""
    adoption.adopted.extend(plan.after.owned)
    for failure_code, report in plan.reports.items():
        for external_id in report["externalAppIds"]:
            if failure_code == "APP_ID_DUPLICATED":
                adoption.present.append(external_id)
            else:
                adoption.refused[external_id] = plan.reports.reasons.get(external_id, failure_code)
