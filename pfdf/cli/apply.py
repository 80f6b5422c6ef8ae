"""`pfdf apply` and `pfdf diff`, which compare the operator's files with an AF's applications in a running PFDF.

Here `wanted` means the applications in the files, and `present` those that the PFDF has for the AF.
The `catalogue` is what was read from the files: the applications with their PFDs, and the file and line of each.
"""

import sys
from collections.abc import Collection, Mapping
from pathlib import Path

import click

from pfdf.catalogue.builder import CatalogueBuilder
from pfdf.catalogue.plan import CataloguePlan, make_plan, measure_shrinkage
from pfdf.catalogue.reading import FileCatalogue
from pfdf.cli.catalogue_files import encoding_option, list_format_option, read_files
from pfdf.cli.output import count_of, json_option, print_file_messages, print_json, print_line, progress_bar
from pfdf.cli.plans import plan_as_json, print_list_formats, print_oversized, print_plan
from pfdf.cli.provisioner import CHANGED_MEANWHILE, TOO_LARGE, URL_ALTERED, Provisioner, af_option, oversized_requests
from pfdf.cli.remote import remote_options
from pfdf.client.remote import Remote
from pfdf.errors import FaultyFiles, PfdfError
from pfdf.generated.af import FailureCode, PfdData
from pfdf.system.files import file_argument

_STILL_DIFFERS = "STILL_DIFFERS"  # Our own code, like the provisioner's. The others are from TS 29.122.
_FAILURE_EXPLANATIONS = {
    "APP_ID_DUPLICATED": "another AF has this application",
    "SHORT_DELAY": "its allowed delay is too short",
    "RESOURCE_LIMITATION": "the AF's quota is used up",
    CHANGED_MEANWHILE: "someone changed it after the plan was made, so it was left alone; run apply again",
    TOO_LARGE: "the PFDF, or a proxy in front of it, answered 413; split the application, or raise the proxy's limit",
    URL_ALTERED: "it exists, but its URL does not lead to it; a proxy probably decodes the id, such as %2F to /",
    _STILL_DIFFERS: "the PFDF did not keep all of it; `pfdf diff` shows what",
}

_prune_option = click.option(
    "--prune", is_flag=True, help="Also remove the AF's applications that are not in the files."
)
_traffic_option = click.option(
    "--traffic",
    "capture_path",
    type=Path,
    metavar="CAPTURE",
    help="Show how much of this packet capture would move from one application to another.",
)


@click.command()
@click.argument("path", type=file_argument)
@af_option
@_prune_option
@click.option("--yes", "-y", is_flag=True, help="Make the changes without asking.")
@click.option(
    "--allow-shrink",
    is_flag=True,
    help="Go ahead even if an application that is read from a source would lose more than half of its entries.",
)
@_traffic_option
@encoding_option
@list_format_option
@json_option
@remote_options("PFDF_TOKEN")
def apply(
    remote: Remote,
    path: Path,
    af: str,
    prune: bool,
    yes: bool,
    allow_shrink: bool,
    capture_path: Path | None,
    encoding: str | None,
    list_format: str | None,
    as_json: bool,
) -> None:
    """Make an AF's applications match your files.

    PATH is a file or a folder. The command shows its plan, and asks before it changes anything. It changes only what
    differs, so if it is interrupted, run it again. An application that someone else changes after the plan was made is
    left alone.

    The exit status is 1 if an application was refused or left alone, and 2 on an error.

    \b
    Examples:
      pfdf apply examples/catalogue --af demo
      pfdf apply zero-rated.xlsx --af marketing --prune --yes
    """
    catalogue = read_files(path, encoding, list_format)
    provisioner = Provisioner(remote, af)
    present = provisioner.read_applications()
    plan = _plan(catalogue, present, prune)
    if not allow_shrink:
        _refuse_shrinkage(catalogue, plan, present)
    preview = _Preview(plan, capture_path, remote, present, catalogue)
    if not as_json:
        preview.print(abridged=True)

    failures: dict[str, FailureCode] = {}
    if plan.change_count:
        if not yes:
            _ask_for_confirmation(plan)
        failures = _apply_and_verify(provisioner, plan, catalogue.applications, present, prune)

    reasons = _reasons_given_for(failures, provisioner)
    if as_json:
        print_json({**preview.as_json(), "failed": failures, "reasons": reasons})
    elif plan.change_count:
        _print_outcome(plan, failures, reasons)
    sys.exit(1 if failures else 0)


@click.command()
@click.argument("path", type=file_argument)
@af_option
@_prune_option
@_traffic_option
@encoding_option
@list_format_option
@json_option
@remote_options("PFDF_TOKEN")
def diff(
    remote: Remote,
    path: Path,
    af: str,
    prune: bool,
    capture_path: Path | None,
    encoding: str | None,
    list_format: str | None,
    as_json: bool,
) -> None:
    """Show everything that `pfdf apply` would change.

    PATH is a file or a folder. The exit status is 0 if nothing differs, 1 if something does, and 2 on an error.

    \b
    Examples:
      pfdf diff examples/catalogue --af demo
      pfdf diff examples/catalogue --af demo --traffic examples/phone.pcap
      pfdf diff catalogue.csv --af demo --prune --json
    """
    catalogue = read_files(path, encoding, list_format)
    present = Provisioner(remote, af).read_applications()
    plan = _plan(catalogue, present, prune)
    print_file_messages(_shrink_warnings(catalogue, plan, present), prefix="note: ")
    preview = _Preview(plan, capture_path, remote, present, catalogue)
    if as_json:
        print_json(preview.as_json())
    else:
        preview.print(abridged=False)
    sys.exit(1 if plan.change_count else 0)


def _plan(catalogue: CatalogueBuilder, present: Mapping[str, PfdData], prune: bool) -> CataloguePlan:
    """Plan the changes. A PFD keeps the members that its file cannot state, so they are added to the catalogue."""
    if kept_names := catalogue.keep_new_members(present):
        note = f"the files cannot state {', '.join(sorted(kept_names))}, so PFDs keep what they have there"
        print_file_messages([note], prefix="note: ")
    return make_plan(catalogue.applications, present, prune=prune)


class _Preview:
    """What the user sees before anything changes: the plan and, with --traffic, the traffic that it would move.

    `pfdf.cli.traffic` is slow to import, so it is imported only if there is a capture.
    """

    def __init__(
        self,
        plan: CataloguePlan,
        capture_path: Path | None,
        remote: Remote,
        present: Mapping[str, PfdData],
        catalogue: FileCatalogue,
    ) -> None:
        self._plan = plan
        self._list_formats = catalogue.list_formats
        self._capture_path = capture_path
        self._oversized = oversized_requests(plan, catalogue.applications)
        self._moves = []
        if capture_path:
            from pfdf.cli.traffic import find_moves

            self._moves = find_moves(capture_path, remote, plan, present, catalogue.applications)

    def print(self, *, abridged: bool) -> None:
        print_list_formats(self._list_formats, abridged=abridged)
        print_plan(self._plan, abridged=abridged)
        print_oversized(self._oversized)
        if self._capture_path:
            from pfdf.cli.traffic import print_moves

            print_moves(self._moves, self._capture_path)

    def as_json(self) -> dict[str, object]:
        result = plan_as_json(self._plan)
        if self._oversized:
            result["tooLarge"] = self._oversized
        if self._list_formats:
            result["listFormats"] = {file: list_format.name for file, list_format in self._list_formats.items()}
        if self._capture_path:
            result["traffic"] = self._moves
        return result


def _refuse_shrinkage(catalogue: CatalogueBuilder, plan: CataloguePlan, present: Mapping[str, PfdData]) -> None:
    """Raise FaultyFiles if the plan would take too many entries from an application, as `_shrink_warnings` judges."""
    if warnings := _shrink_warnings(catalogue, plan, present):
        raise FaultyFiles(warnings)


def _shrink_warnings(catalogue: CatalogueBuilder, plan: CataloguePlan, present: Mapping[str, PfdData]) -> list[str]:
    """Name the applications that are read from a source, and would lose more than half of their entries.

    A source is a list that a provider publishes. One that is cut short, or has changed its format, must not empty an
    application while nobody is watching.
    """
    warnings = []
    for application_id in sorted(catalogue.ids_with_sources & plan.to_change.keys()):
        lost_count, present_count = measure_shrinkage(plan, present, application_id)
        if lost_count > present_count / 2:
            place = catalogue.places[(application_id,)]
            warnings.append(
                f"{place}: {application_id!r} would lose {lost_count:,} of its {present_count:,} entries; "
                "if its source is right, apply needs --allow-shrink"
            )
    return warnings


def _ask_for_confirmation(plan: CataloguePlan) -> None:
    """Return if the user agrees to the plan, and raise PfdfError otherwise."""
    try:
        click.confirm(f"Apply {count_of(plan.change_count, 'change')}?", abort=True, err=True)
    except click.Abort:
        raise PfdfError("nothing was changed; --yes applies without asking") from None


def _apply_and_verify(
    provisioner: Provisioner,
    plan: CataloguePlan,
    wanted: Mapping[str, PfdData],
    present: Mapping[str, PfdData],
    prune: bool,
) -> dict[str, FailureCode]:
    """Carry out the plan, and return a failure code for each application that is then not as wanted.

    `present` has the applications from which the plan was made.
    """
    with progress_bar("Applying", plan.change_count) as advance_progress:
        failures = provisioner.apply_plan(plan, wanted, present, advance_progress)
        if failures:
            # Try once more. The removals may have made room in the AF's quota. Or a write that had to be repeated
            # may have been refused only because its first try had succeeded. This plan has only the applications that
            # failed, since the user has not seen what else may differ by now.
            present_now = provisioner.read_applications()
            second_plan = make_plan(_only(wanted, failures), _only(present_now, failures), prune=prune)
            failures = provisioner.apply_plan(second_plan, wanted, present, small_batches=True)
        # A PFDF may accept an application and yet drop members that it does not support.
        remaining_plan = make_plan(wanted, provisioner.read_applications(), prune=False)

    written_ids = plan.to_add.keys() | plan.to_change.keys()
    for application_id in remaining_plan.to_change:
        failures.setdefault(application_id, _STILL_DIFFERS if application_id in written_ids else CHANGED_MEANWHILE)
    return failures


def _only(applications: Mapping[str, PfdData], ids: Collection[str]) -> dict[str, PfdData]:
    return {application_id: data for application_id, data in applications.items() if application_id in ids}


def _reasons_given_for(failures: Mapping[str, FailureCode], provisioner: Provisioner) -> dict[str, str]:
    """Return the PFDF's own words on each failed application, where it gave any.

    The provisioner collects them during all its writes, so it may also have some for applications that succeeded later.
    """
    return {
        application_id: provisioner.refusal_reasons[application_id]
        for application_id in failures
        if application_id in provisioner.refusal_reasons
    }


def _print_outcome(plan: CataloguePlan, failures: Mapping[str, FailureCode], reasons: Mapping[str, str]) -> None:
    for application_id, failure_code in failures.items():
        line = f"! {application_id}: {failure_code}"
        reason = reasons.get(application_id) or _FAILURE_EXPLANATIONS.get(failure_code)
        if reason:
            line += f" ({reason})"
        print_line(line, "red")

    planned_ids = {*plan.to_add, *plan.to_change, *plan.to_remove}
    applied = count_of(len(planned_ids - failures.keys()), "change")
    if failures:
        print_line(f"Applied {applied}; {len(failures):,} refused.")
    else:
        print_line(f"Applied {applied}.")
