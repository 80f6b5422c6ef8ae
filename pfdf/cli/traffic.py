"""Shows which applications the traffic in a packet capture belongs to, and how a plan would change that.

`pfdf classify` uses the first, and the --traffic option of `pfdf apply` and `pfdf diff` the second. The TypedDicts
describe what `pfdf.packets.capture.summary` returns, which is also what --json prints.

A catalogue is all applications with their PFDs. Of the applications that match some traffic, the winner is the one that
the traffic counts as.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypedDict, cast

from pfdf.catalogue.plan import CataloguePlan
from pfdf.cli.output import abridged_list, count_of, print_line, print_table, print_to_stderr, progress_bar
from pfdf.client.remote import Remote
from pfdf.errors import PfdfError
from pfdf.generated.af import PfdData
from pfdf.matching.matcher import Catalogue, Matcher
from pfdf.packets.capture.files import Capture
from pfdf.packets.capture.flow import CapturedFlow
from pfdf.packets.capture.reading import read_flows
from pfdf.packets.capture.summary import moves, summary
from pfdf.system.files import input_name

if TYPE_CHECKING:
    from pfdf.client.catalogue import RemoteCatalogue

_UNCLASSIFIED = "(unclassified)"  # It is shown in place of an application's id.
_FULL_BAR_CHARACTERS = 24
_MAX_CONTESTED_ROWS = 10
_MAX_LOSERS_PER_ROW = 4
_AMOUNT_HEADINGS = ["Flows", "Packets", "Bytes"]
_AMOUNT_COLUMNS = (1, 2, 3)  # In every table, the amounts follow a name.
_SHARE_COLUMN = 4


class TrafficAmount(TypedDict):
    """How much traffic there is of some kind."""

    flows: int
    packets: int
    bytes: int


class ApplicationTraffic(TrafficAmount):
    """The traffic that one application wins."""

    application: str


class ContestedTraffic(TrafficAmount):
    """Traffic that several applications match. It is also part of its winner's ApplicationTraffic."""

    winner: str
    others: Sequence[str]


class ServerTraffic(TrafficAmount):
    """The unclassified traffic of one server, which goes by its name or else by its address."""

    name: str


class UnclassifiedTraffic(TrafficAmount):
    """All traffic that no application matches, and the servers that have most of it."""

    top: list[ServerTraffic]


class CaptureSummary(TypedDict):
    """How the traffic of a capture divides among applications. Each list has its largest amount first."""

    applications: list[ApplicationTraffic]
    contested: list[ContestedTraffic]
    unclassified: UnclassifiedTraffic
    notes: list[str]


TrafficMove = TypedDict(
    "TrafficMove", {"from": str | None, "to": str | None, "flows": int, "packets": int, "bytes": int}
)
"""Traffic that a plan would move from one application to another. None stands for unclassified traffic."""


def classify_capture(capture: Capture, catalogue: Catalogue, top: int) -> CaptureSummary:
    """Divide a capture's traffic among a catalogue's applications, and list the `top` largest unclassified servers."""
    matcher = Matcher(catalogue)
    flows = _read_capture(capture)
    with progress_bar("Matching"):
        result = summary(flows, matcher, top)
    return cast(CaptureSummary, {**result, "notes": capture.notes})


def find_moves(
    capture_path: Path,
    remote: Remote,
    plan: CataloguePlan,
    present: Mapping[str, PfdData],
    wanted: Mapping[str, PfdData],
) -> list[TrafficMove]:
    """Find the traffic in a capture that would belong to another application once an AF's plan is applied.

    `present` are the AF's applications in the PFDF, and `wanted` those in the files. Other AFs' applications are read
    and matched too, since they may win or lose the same traffic.
    """
    capture = Capture(capture_path)
    whole_catalogue = _read_whole_catalogue(remote)
    internal_ids = _internal_ids(whole_catalogue, present)

    def internal_id(external_id: str) -> str:
        return internal_ids.get(external_id, external_id)

    before: dict[str, object] = {}
    for external_id, application in present.items():
        before[internal_id(external_id)] = application["pfds"]
    before.update(whole_catalogue.applications)

    after = dict(before)
    for external_id in plan.to_remove:
        after[internal_id(external_id)] = {}
    for external_id in (*plan.to_add, *plan.to_change):
        after[internal_id(external_id)] = wanted[external_id]["pfds"]

    # These mix PFDs from the AF's API and from the SMF's. The two models differ in nothing that a matcher reads.
    matcher_before = Matcher(cast(Catalogue, before))
    matcher_after = Matcher(cast(Catalogue, after))
    flows = _read_capture(capture)
    return cast(list[TrafficMove], moves(flows, matcher_before, matcher_after))


def _read_whole_catalogue(remote: Remote) -> "RemoteCatalogue":
    """Read the applications of all AFs. If the PFDF does not allow that, say so and return none."""
    from pfdf.client.catalogue import RemoteCatalogue, read_all  # This is slow, and `classify` may not need it.

    try:
        return read_all(remote, print_to_stderr)
    except PfdfError as error:
        print_to_stderr(f"note: only this AF's applications are compared, since the others cannot be read: {error}")
        return RemoteCatalogue(applications={}, external_ids={})


def _internal_ids(whole_catalogue: "RemoteCatalogue", present: Mapping[str, PfdData]) -> dict[str, str]:
    """Map the ids that AFs use (external) to those that SMFs use (internal).

    An application that is not in the result is taken to have the same id for both.
    """
    internal_ids = {external_id: internal_id for internal_id, external_id in whole_catalogue.external_ids.items()}
    # SMFs know these by another id, and the PFDF has not said which. Only equal PFDs can show that.
    unmapped_ids = present.keys() - whole_catalogue.applications.keys() - internal_ids.keys()
    for external_id in unmapped_ids:
        for internal_id, pfds in whole_catalogue.applications.items():
            if pfds == present[external_id]["pfds"] and internal_id not in present:
                internal_ids[external_id] = internal_id
                break
    return internal_ids


def _read_capture(capture: Capture) -> list[CapturedFlow]:
    """Read a capture's flows, and print any notes about it."""
    total_steps = capture.size or None  # A pipe has no size.
    with progress_bar("Reading the capture", total_steps) as advance_progress:
        flows = read_flows(capture, advance_progress)
    for note in capture.notes:
        print_to_stderr(f"note: {note}")
    return flows


def print_summary(capture_summary: CaptureSummary) -> None:
    """Print the tables of `pfdf classify`: the applications' shares, contested traffic, and unclassified servers."""
    unclassified = capture_summary["unclassified"]
    total_bytes = unclassified["bytes"] + sum(traffic["bytes"] for traffic in capture_summary["applications"])
    if not total_bytes:
        print_line("The capture has no IP packets.")
        return
    _print_shares(capture_summary, total_bytes)
    if capture_summary["contested"]:
        print_line()
        _print_contested(capture_summary["contested"])
    if unclassified["top"]:
        print_line()
        _print_unclassified_servers(unclassified["top"])


def print_moves(traffic_moves: Sequence[TrafficMove], capture_path: Path) -> None:
    if not traffic_moves:
        print_line(f"In {input_name(capture_path)}, no traffic would move.")
        return
    print_line(f"In {input_name(capture_path)}, this traffic would move:")
    for move in traffic_moves:
        old_winner = _UNCLASSIFIED if move["from"] is None else move["from"]
        new_winner = _UNCLASSIFIED if move["to"] is None else move["to"]
        size = count_of(move["bytes"], "byte")
        print_line(f"    {size} from {old_winner} to {new_winner} ({count_of(move['flows'], 'flow')})")


def _print_shares(capture_summary: CaptureSummary, total_bytes: int) -> None:
    rows = [["Application", *_AMOUNT_HEADINGS, "Share", ""]]
    for traffic in capture_summary["applications"]:
        rows.append(_share_row(traffic["application"], traffic, total_bytes))
    rows.append(_share_row(_UNCLASSIFIED, capture_summary["unclassified"], total_bytes))
    print_table(rows, right_aligned=(*_AMOUNT_COLUMNS, _SHARE_COLUMN))


def _share_row(name: str, amount: TrafficAmount, total_bytes: int) -> list[str]:
    share = amount["bytes"] / total_bytes
    bar_length = round(share * _FULL_BAR_CHARACTERS)
    if share > 0:
        bar_length = max(bar_length, 1)  # A little traffic must not look like none.
    return [name, *_amount_cells(amount), f"{share:.1%}", "#" * bar_length]


def _print_contested(contested: Sequence[ContestedTraffic]) -> None:
    rows = [["Contested, won by", *_AMOUNT_HEADINGS, "Also matches"]]
    for traffic in contested[:_MAX_CONTESTED_ROWS]:
        losers = abridged_list(traffic["others"], _MAX_LOSERS_PER_ROW)
        rows.append([traffic["winner"], *_amount_cells(traffic), losers])
    print_table(rows, right_aligned=_AMOUNT_COLUMNS)
    if len(contested) > _MAX_CONTESTED_ROWS:
        print_line(f"... and {len(contested) - _MAX_CONTESTED_ROWS:,} more; --json shows all")


def _print_unclassified_servers(servers: Sequence[ServerTraffic]) -> None:
    rows = [["Largest unclassified", *_AMOUNT_HEADINGS]]
    for server in servers:
        rows.append([server["name"], *_amount_cells(server)])
    print_table(rows, right_aligned=_AMOUNT_COLUMNS)


def _amount_cells(amount: TrafficAmount) -> list[str]:
    return [f"{amount['flows']:,}", f"{amount['packets']:,}", f"{amount['bytes']:,}"]
