"""Shows what a catalogue makes of a capture, and what a change of the catalogue would do to that."""

from pathlib import Path
from typing import Any

from pfdf.catalogue.plan import CataloguePlan
from pfdf.cli.output import counted, progress, remark, say, say_table
from pfdf.client.remote import Remote
from pfdf.errors import PfdfError
from pfdf.matching.matcher import Catalogue, Matcher
from pfdf.packets.classify import moves, read_flows, summary
from pfdf.packets.conversations import Conversation
from pfdf.packets.tshark import Capture

_BAR, _MOST = 24, 10
_NOBODY = "(unclassified)"


def classified(capture: Capture, catalogue: Catalogue, top: int) -> dict[str, Any]:
    matcher = Matcher(catalogue)
    flows = _flows(capture, matcher)
    with progress("Matching"):
        return {**summary(flows, matcher, top), "notes": capture.notes}


def moved(
    path: Path, remote: Remote, plan: CataloguePlan, present: dict[str, Any], wanted: dict[str, Any]
) -> list[Any]:
    """Other AFs' applications count too, since they may win or lose the same traffic."""
    from pfdf.client.catalogue import read_all

    capture = Capture(path)
    try:
        held, external_ids = read_all(remote, remark)
    except PfdfError as error:
        remark(f"note: only this AF's applications are compared, since the others cannot be read: {error}")
        held, external_ids = {}, {}
    ids = {external: key for key, external in external_ids.items()}
    for key in present.keys() - held.keys() - ids.keys():  # SMFs know it by another id, and only its PFDs say which.
        ids[key] = next((each for each in held if held[each] == present[key]["pfds"] and each not in present), key)
    before = {ids.get(key, key): data["pfds"] for key, data in present.items()} | held
    after: dict[str, Any] = before | {ids.get(key, key): {} for key in plan.remove}
    after |= {ids.get(key, key): wanted[key]["pfds"] for key in (*plan.add, *plan.change)}
    matchers = Matcher(before), Matcher(after)
    return moves(_flows(capture, *matchers), *matchers)


def show_summary(result: dict[str, Any]) -> None:
    rest = result["unclassified"]
    rows = [(each["application"], each) for each in result["applications"]] + [(_NOBODY, rest)]
    if not (total := sum(each["bytes"] for _, each in rows)):
        return say("The capture has no IP packets.")
    shares = [
        [name, *_amounts(each), f"{each['bytes'] / total:.1%}", _bar(each["bytes"] / total)] for name, each in rows
    ]
    say_table([["Application", "Flows", "Packets", "Bytes", "Share", ""], *shares], right=range(1, 5))
    if contested := result["contested"]:
        say()
        shown = [[each["winner"], *_amounts(each), _some(each["others"])] for each in contested[:_MOST]]
        say_table([["Contested, won by", "Flows", "Packets", "Bytes", "Also matches"], *shown], right=range(1, 4))
        if len(contested) > _MOST:
            say(f"... and {len(contested) - _MOST:,} more; --json shows all")
    if rest["top"]:
        say()
        shown = [[each["name"], *_amounts(each)] for each in rest["top"]]
        say_table([["Largest unclassified", "Flows", "Packets", "Bytes"], *shown], right=range(1, 4))
    return None


def show_moves(found: list[Any], path: Path) -> None:
    say(f"In {path}, this traffic would move:" if found else f"In {path}, no traffic would move.")
    for each in found:
        old, new = (_NOBODY if each[end] is None else each[end] for end in ("from", "to"))
        say(f"    {counted(each['bytes'], 'byte')} from {old} to {new} ({counted(each['flows'], 'flow')})")


def _flows(capture: Capture, *matchers: Matcher) -> list[Conversation]:
    with progress("Reading the capture", capture.size or None) as advance:
        flows = read_flows(capture, matchers, advance)
    for note in capture.notes:
        remark(f"note: {note}")
    return flows


def _amounts(amount: dict[str, int]) -> list[str]:
    return [f"{amount[name]:,}" for name in ("flows", "packets", "bytes")]


def _bar(share: float) -> str:
    return "#" * max(round(share * _BAR), share > 0)


def _some(names: list[str]) -> str:
    return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")
