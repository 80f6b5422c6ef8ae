"""`pfdf apply`, `pfdf diff` and `pfdf export`."""

import codecs
import sys
from pathlib import Path
from typing import Any

import click

from pfdf.catalogue.builder import Builder
from pfdf.catalogue.export import export as render
from pfdf.catalogue.plan import CataloguePlan, make_plan, shrinkage
from pfdf.catalogue.reading import read_catalogue
from pfdf.cli.output import COLOURS, counted, json_option, progress, remark_some, say, say_json
from pfdf.cli.provisioner import Provisioner
from pfdf.cli.remote import remote_options
from pfdf.client.remote import Remote
from pfdf.errors import FaultyFiles, PfdfError, SetupError
from pfdf.files import replacing

_FORMATS = ["yaml", "json", "csv", "xlsx"]
_SHOWN, _SHOWN_LINES = 20, 10
_EXPLANATIONS = {
    "APP_ID_DUPLICATED": "another AF has this application",
    "SHORT_DELAY": "its allowed delay is too short",
    "RESOURCE_LIMITATION": "the AF's quota is used up",
    "STILL_DIFFERS": "the PFDF did not keep all of it; `pfdf diff` shows what",
}

af_option = click.option("--af", required=True, metavar="ID", help="The AF (scsAsId) whose applications these are.")
prune_option = click.option("--prune", is_flag=True, help="Also remove the AF's applications that the files lack.")
traffic_option = click.option(
    "--traffic", type=Path, metavar="CAPTURE", help="Show how much of this capture would move between applications."
)
encoding_option = click.option(
    "--encoding", metavar="NAME", help="The code page of files that are not Unicode, such as cp1251."
)


def read_files(path: Path, encoding: str | None) -> Builder:
    try:
        b"a".decode(encoding or "utf-8", "ignore")
        code_page = encoding and codecs.lookup(encoding).name
    except LookupError:
        raise SetupError(f"--encoding: {encoding!r} is unknown; try a name such as cp1251 or shift_jis") from None
    with progress("Reading the files"):
        read = read_catalogue(path, code_page)
    remark_some(list(dict.fromkeys(read.notes)), "note: ")
    return read


@click.command()
@click.argument("path", type=Path)
@af_option
@prune_option
@click.option("--yes", "-y", is_flag=True, help="Do not ask before changing anything.")
@click.option("--allow-shrink", is_flag=True, help="Let a source remove more than half of an application's entries.")
@traffic_option
@encoding_option
@json_option
@remote_options("PFDF_TOKEN")
def apply(
    remote: Remote,
    path: Path,
    af: str,
    prune: bool,
    yes: bool,
    allow_shrink: bool,
    encoding: str | None,
    as_json: bool,
    traffic: Path | None = None,
) -> None:
    """Show a plan, then make an AF's applications match the file or folder PATH.

    It changes only what differs, so after an interruption just run it again. It exits with 1 if the PFDF refused an
    application, and with 2 on an error.

    \b
    Examples:
      pfdf apply examples/catalogue --af demo
      pfdf apply zero-rated.xlsx --af marketing --prune --yes
    """
    read, service = read_files(path, encoding), Provisioner(remote, af)
    wanted, present = read.applications, service.read()
    plan, failed = make_plan(wanted, present, prune=prune), dict[str, str]()
    if not allow_shrink and (shrinking := _shrinking(read, plan, present)):
        raise FaultyFiles(shrinking)
    effect = _effect(traffic, remote, plan, present, wanted)
    if not as_json:
        _show(plan, most=_SHOWN)
        _show_effect(effect, traffic)
    if plan.size:
        if not yes:
            _confirm(plan)
        with progress("Applying", plan.size) as advance:
            failed = service.carry_out(plan, wanted, advance)
            if failed:  # Removals may have made room since, or a repeated POST may have met its own first try.
                failed = service.carry_out(
                    make_plan(wanted, service.read(), prune=prune), wanted, lambda _: None, few=True
                )
            failed = dict.fromkeys(make_plan(wanted, service.read(), prune=False).change, "STILL_DIFFERS") | failed
    if as_json:
        say_json(
            {
                **_as_json(plan),
                **effect,
                "failed": failed,
                "reasons": {key: service.reasons[key] for key in failed if key in service.reasons},
            }
        )
    elif plan.size:
        for key, code in failed.items():
            reason = service.reasons.get(key) or _EXPLANATIONS.get(code)
            say(f"! {key}: {code}" + (f" ({reason})" if reason else ""), "red")
        say(
            f"Applied {counted(plan.size - len(failed), 'change')}" + (f"; {len(failed):,} refused." if failed else ".")
        )
    sys.exit(1 if failed else 0)


@click.command()
@click.argument("path", type=Path)
@af_option
@prune_option
@traffic_option
@encoding_option
@json_option
@remote_options("PFDF_TOKEN")
def diff(
    remote: Remote, path: Path, af: str, prune: bool, encoding: str | None, as_json: bool, traffic: Path | None = None
) -> None:
    """Show all that `apply` would do. Exits with 0 if nothing differs, 1 if something does, and 2 on an error.

    \b
    Examples:
      pfdf diff examples/catalogue --af demo
      pfdf diff examples/catalogue --af demo --traffic examples/phone.pcap
      pfdf diff catalogue.csv --af demo --prune --json
    """
    read, present = read_files(path, encoding), Provisioner(remote, af).read()
    plan = make_plan(read.applications, present, prune=prune)
    remark_some(_shrinking(read, plan, present), "note: ")
    effect = _effect(traffic, remote, plan, present, read.applications)
    if as_json:
        say_json(_as_json(plan) | effect)
    else:
        _show(plan, most=None)
        _show_effect(effect, traffic)
    sys.exit(1 if plan.size else 0)


@click.command()
@click.argument("file", type=Path, required=False)
@af_option
@click.option("--output", "-o", type=Path, help="The same as FILE.")
@click.option("--format", "form", type=click.Choice(_FORMATS), help="[default: by FILE's ending, or yaml]")
@json_option
@remote_options("PFDF_TOKEN")
def export(remote: Remote, file: Path | None, af: str, output: Path | None, form: str | None, as_json: bool) -> None:
    """Write an AF's applications to FILE or standard output, so that `apply` reads them back with no difference.

    \b
    Examples:
      pfdf export --af demo > demo.yaml
      pfdf export demo.xlsx --af demo
    """
    file = file or output
    ending = file.suffix.lower().removeprefix(".").replace("yml", "yaml") if file else "yaml"
    form = form or ("json" if as_json and not file else ending)
    if form not in _FORMATS:
        raise SetupError(f"the file's name must end in one of {', '.join(f'.{each}' for each in _FORMATS)}")
    if form == "xlsx" and not file and sys.stdout.isatty():
        raise SetupError("name a file for the workbook")
    with progress("Exporting"):
        present = Provisioner(remote, af).read()
        content = render(present, form)
    if file:
        with replacing(file) as written:
            written.write(content)
        say_json({"applications": len(present)}) if as_json else say(
            f"Wrote {counted(len(present), 'application')} to {file}."
        )
    else:
        click.echo(content, nl=False)


def _shrinking(read: Builder, plan: CataloguePlan, present: dict[str, Any]) -> list[str]:
    """A provider's file that is cut short, or has changed its shape, must not empty an application unattended."""
    counts = {key: shrinkage(plan, present, key) for key in sorted(read.sourced & plan.change.keys())}
    return [
        f"{read.places[key,]}: {key!r} would lose {going:,} of its {held:,} entries; "
        "if its source is right, apply needs --allow-shrink"
        for key, (going, held) in counts.items()
        if 2 * going > held
    ]


def _effect(
    capture: Path | None, remote: Remote, plan: CataloguePlan, present: dict[str, Any], wanted: dict[str, Any]
) -> dict[str, Any]:
    if not capture:
        return {}
    from pfdf.cli.traffic import moved

    return {"traffic": moved(capture, remote, plan, present, wanted)}


def _show_effect(effect: dict[str, Any], capture: Path | None) -> None:
    if capture:
        from pfdf.cli.traffic import show_moves

        show_moves(effect["traffic"], capture)


def _confirm(plan: CataloguePlan) -> None:
    try:
        click.confirm(f"Apply {counted(plan.size, 'change')}?", abort=True, err=True)
    except click.Abort:
        raise PfdfError("nothing was changed; --yes applies without asking") from None


def _show(plan: CataloguePlan, most: int | None) -> None:
    """With `most`, long lists of additions and changes are cut short. Removals never are."""
    for sign, group in (("+", plan.add), ("~", plan.change), ("-", plan.remove)):
        shown = list(group.items())[: None if sign == "-" else most]
        for key, lines in shown:
            say(
                f"{sign} {key}"
                + ("" if sign == "~" else f" ({counted(sum(d.member.endswith('s') for d in lines), 'filter')})"),
                COLOURS[sign],
            )
            detail = lines[: most and _SHOWN_LINES] if sign == "~" or (sign == "+" and not most) else None
            for line in detail or ():
                say(f"    {line}", COLOURS[line.sign])
            if detail and len(detail) < len(lines):
                say(f"    ... and {len(lines) - len(detail):,} more")
        if len(shown) < len(group):
            say(f"{sign} ... and {len(group) - len(shown):,} more; `pfdf diff` shows all")
    counts = f"{len(plan.add):,} to add, {len(plan.change):,} to change, {len(plan.remove):,} to remove"
    say(
        f"CataloguePlan: {counts}, {plan.unchanged:,} unchanged."
        if plan.size
        else f"No changes: {counted(plan.unchanged, 'application')} as in the files."
    )
    if plan.unmanaged:
        say(f"The AF has {counted(len(plan.unmanaged), 'application')} that the files lack; --prune would remove them.")


def _as_json(plan: CataloguePlan) -> dict[str, Any]:
    groups = {"add": plan.add, "change": plan.change, "remove": plan.remove}
    shown = {
        name: {key: [line._asdict() for line in lines] for key, lines in group.items()}
        for name, group in groups.items()
    }
    return {**shown, "unchanged": plan.unchanged, "unmanaged": plan.unmanaged}
