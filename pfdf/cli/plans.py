"""Prints the plan of `pfdf apply` and `pfdf diff`: the applications to add (+), to change (~) and to remove (-)."""

from collections.abc import Mapping, Sequence
from itertools import islice

from pfdf.asgi.bodies import MAX_BODY_BYTES
from pfdf.catalogue.list_formats.choice import ListFormat
from pfdf.catalogue.plan import CataloguePlan
from pfdf.cli.output import COLOUR_OF_SIGN, count_of, print_line
from pfdf.domain.differences import Difference
from pfdf.domain.pfds import PFD_FILTER_MEMBERS

DifferencesById = Mapping[str, Sequence[Difference]]
"""The applications in one part of a plan, each with how it differs."""

# An abridged plan is meant to be read at a glance, before the user confirms it.
_MAX_ABRIDGED_APPLICATIONS = 20
_MAX_ABRIDGED_DIFFERENCES = 10  # For each application.


def print_list_formats(formats_by_file: Mapping[str, ListFormat], *, abridged: bool) -> None:
    """Say which format each of these lists was read in, so that the user can see a wrong guess."""
    max_count = _MAX_ABRIDGED_APPLICATIONS if abridged else len(formats_by_file)
    for file, list_format in islice(formats_by_file.items(), max_count):
        print_line(f"{file}: read as {list_format.description} (--list-format {list_format.name})")
    if len(formats_by_file) > max_count:
        print_line(f"... and {len(formats_by_file) - max_count:,} more lists that are not plain; `pfdf diff` shows all")


def print_plan(plan: CataloguePlan, *, abridged: bool) -> None:
    """Print a plan and its totals. An abridged plan cuts additions and changes short, but names every removal."""
    _print_additions(plan.to_add, abridged)
    _print_changes(plan.to_change, abridged)
    for application_id, differences in plan.to_remove.items():
        _print_with_filter_count("-", application_id, differences)
    _print_totals(plan)


def print_oversized(request_sizes: Mapping[str, int]) -> None:
    """Name the applications that pfdf will refuse for their size. Another PFDF may take them."""
    for application_id, size in request_sizes.items():
        print_line(
            f"! {application_id} needs a request of {size:,} bytes, and pfdf takes {MAX_BODY_BYTES:,} at most", "red"
        )


def plan_as_json(plan: CataloguePlan) -> dict[str, object]:
    return {
        "add": _differences_as_json(plan.to_add),
        "change": _differences_as_json(plan.to_change),
        "remove": _differences_as_json(plan.to_remove),
        "unchanged": plan.unchanged_count,
        "unmanaged": plan.unmanaged_ids,
    }


def _print_additions(additions: DifferencesById, abridged: bool) -> None:
    max_count = _MAX_ABRIDGED_APPLICATIONS if abridged else len(additions)
    for application_id, differences in islice(additions.items(), max_count):
        _print_with_filter_count("+", application_id, differences)
        if not abridged:
            _print_differences(differences, abridged=False)
    if len(additions) > max_count:
        print_line(f"+ ... and {len(additions) - max_count:,} more; `pfdf diff` shows all")


def _print_changes(changes: DifferencesById, abridged: bool) -> None:
    max_count = _MAX_ABRIDGED_APPLICATIONS if abridged else len(changes)
    for application_id, differences in islice(changes.items(), max_count):
        print_line(f"~ {application_id}", COLOUR_OF_SIGN["~"])
        _print_differences(differences, abridged)
    if len(changes) > max_count:
        print_line(f"~ ... and {len(changes) - max_count:,} more; `pfdf diff` shows all")


def _print_with_filter_count(sign: str, application_id: str, differences: Sequence[Difference]) -> None:
    """Print the line for an application that is added or removed, with how many flows, URLs and names it has."""
    filters = [difference for difference in differences if difference.member in PFD_FILTER_MEMBERS]
    print_line(f"{sign} {application_id} ({count_of(len(filters), 'filter')})", COLOUR_OF_SIGN[sign])


def _print_differences(differences: Sequence[Difference], abridged: bool) -> None:
    max_count = _MAX_ABRIDGED_DIFFERENCES if abridged else len(differences)
    for difference in differences[:max_count]:
        print_line(f"    {difference}", COLOUR_OF_SIGN[difference.sign])
    if len(differences) > max_count:
        print_line(f"    ... and {len(differences) - max_count:,} more")


def _print_totals(plan: CataloguePlan) -> None:
    if plan.change_count:
        print_line(
            f"Plan: {len(plan.to_add):,} to add, {len(plan.to_change):,} to change, {len(plan.to_remove):,} to remove, "
            f"{plan.unchanged_count:,} unchanged."
        )
    else:
        print_line(f"No changes: {count_of(plan.unchanged_count, 'application')} as in the files.")
    if plan.unmanaged_ids:
        unmanaged = count_of(len(plan.unmanaged_ids), "application")
        print_line(f"The AF has {unmanaged} that the files lack; --prune would remove them.")


def _differences_as_json(applications: DifferencesById) -> dict[str, object]:
    result: dict[str, object] = {}
    for application_id, differences in applications.items():
        result[application_id] = [difference._asdict() for difference in differences]
    return result
