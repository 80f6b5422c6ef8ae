"""Starts pfdf on a folder of official files, plays the scenario, and adds what no message can show."""

from pathlib import Path
from tempfile import TemporaryDirectory

from pfdf.handlers import HANDLERS
from pfdf.openapi.bundle import OWN_SPECS, Document, bundle_all
from pfdf.openapi.compare import ApiChange, compare
from tests.checker.files import MAIN_FILES, Exchange, OfficialFiles
from tests.checker.report import ConformanceReport
from tests.checker.scenario import SERVER_SETTINGS, Scenario
from tests.support.server import Server


def check_folder(folder: Path) -> ConformanceReport:
    """Check pfdf against the files in a folder. Raises SetupError if one that is needed is missing or unreadable."""
    documents = bundle_all(folder)
    own_documents = bundle_all(OWN_SPECS)
    files = OfficialFiles(folder)
    report = ConformanceReport(files)
    _play_scenario(files, report)
    for api in MAIN_FILES:
        _note_additions(api, own_documents[api], documents[api], report)
    return report


def _play_scenario(files: OfficialFiles, report: ConformanceReport) -> None:
    with TemporaryDirectory() as node_folder:
        server = Server(node_folder, release=None, specs=files.folder, **SERVER_SETTINGS)
        try:
            with server:
                Scenario(server, files, report).run()
        except AssertionError:  # The server did not start, or it logged an exception.
            report.general_faults.append(f"pfdf cannot serve these files: {server.log.strip()}")


def _note_additions(api: str, own: Document, official: Document, report: ConformanceReport) -> None:
    """Record what the files have beyond `specs/`, which states all that pfdf acts on.

    This also finds a required member of a type that occurs in none of the scenario's messages.
    """
    additions = [change for change in compare(own, official) if change.verb == "added"]
    for exchange, outcome in report.outcomes.items():
        is_new = exchange.api == api and any(_adds(addition, exchange) for addition in additions)
        if not is_new or outcome.result != "NOT RUN":
            continue
        if (api, exchange.method, exchange.target) in HANDLERS:
            outcome.lacks_step = True
        else:
            outcome.faults.append("pfdf does not implement this")

    for addition in additions:
        if addition.kind != "member":
            continue
        if _is_required(official, addition.name):
            report.general_faults.append(f"the files require {addition.name}, which pfdf does not know")
        elif addition.name not in report.unused_options:
            report.unused_options.append(addition.name)


def _adds(addition: ApiChange, exchange: Exchange) -> bool:
    """Whether this is what was added. A callback is named like `POST /subscriptions NotificationPush POST`."""
    if addition.kind == "callback":
        callback_name = addition.name.split()[-2]
        return exchange.name == f"notification {callback_name}"
    return exchange.name == addition.name


def _is_required(document: Document, qualified_member: str) -> bool:
    """Whether a member such as `Pfd.priority` is required."""
    type_name, _, member = qualified_member.partition(".")
    return member in document["components"]["schemas"][type_name].get("required", ())
