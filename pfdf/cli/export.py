"""`pfdf export`, which writes an AF's applications in a format that `pfdf apply` reads."""

import sys
from pathlib import Path

import click

from pfdf.catalogue.export import export_applications as render_applications
from pfdf.cli.output import count_of, json_option, print_json, print_line, progress_bar
from pfdf.cli.provisioner import Provisioner, af_option
from pfdf.cli.remote import remote_options
from pfdf.client.remote import Remote
from pfdf.errors import SetupError
from pfdf.system.files import STANDARD_STREAM, file_argument, write_atomically

_FORMATS = ["yaml", "json", "csv", "xlsx"]


@click.command()
@click.argument("file", type=file_argument, required=False)
@af_option
@click.option("--output", "-o", type=file_argument, metavar="PATH", help="Another way to give FILE.")
@click.option(
    "--format",
    "file_format",
    type=click.Choice(_FORMATS, case_sensitive=False),
    help="The format to write.  [default: FILE's extension, or yaml without FILE]",
)
@json_option
@remote_options("PFDF_TOKEN")
def export(
    remote: Remote, file: Path | None, af: str, output: Path | None, file_format: str | None, as_json: bool
) -> None:
    """Write an AF's applications to a file.

    Without FILE, or with -, they go to standard output. `pfdf apply` reads the result back with no difference.

    \b
    Examples:
      pfdf export --af demo > demo.yaml
      pfdf export demo.xlsx --af demo
    """
    file = file or output
    if file == STANDARD_STREAM:
        file = None
    file_format = file_format or _default_format(file, as_json)
    if file_format == "xlsx" and not file and sys.stdout.isatty():
        raise SetupError("name a file for the workbook")

    with progress_bar("Exporting"):
        applications = Provisioner(remote, af).read_applications()
        content = render_applications(applications, file_format)
    if not file:
        click.echo(content, nl=False)
        return

    with write_atomically(file) as stream:
        stream.write(content)
    if as_json:
        print_json({"applications": len(applications)})
    else:
        print_line(f"Wrote {count_of(len(applications), 'application')} to {file}.")


def _default_format(file: Path | None, as_json: bool) -> str:
    """Choose the format when --format is not given. With a file, --json affects only the summary that is printed."""
    if not file:
        return "json" if as_json else "yaml"
    extension = file.suffix.lower().removeprefix(".")
    if extension == "yml":
        return "yaml"
    if extension not in _FORMATS:
        extensions = ", ".join(f".{file_format}" for file_format in _FORMATS)
        raise SetupError(f"the file's name must end in one of {extensions}")
    return extension
