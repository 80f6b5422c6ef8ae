"""`python -m tests.checker FOLDER`. It exits with 0 if pfdf conforms, 1 if not, and 2 if the folder is unfit."""

import sys
from pathlib import Path

import click

from pfdf.errors import SetupError
from tests.checker.run import check_folder

WHERE_TO_GET = "SPECS must be a checkout of a release's branch of https://forge.3gpp.org/rep/all/5G_APIs"


@click.command()
@click.argument("folder", type=Path)
def main(folder: Path) -> None:
    """Check a running pfdf against the official OpenAPI files in FOLDER."""
    try:
        report = check_folder(folder.expanduser().resolve())
    except SetupError as error:
        click.echo(f"{error}. {WHERE_TO_GET}", err=True)
        sys.exit(2)
    click.echo(report.text())
    sys.exit(0 if report.conforms else 1)


if __name__ == "__main__":
    main()
