"""Rebuilds `generated/` from a folder of OpenAPI files, and says what changed. Run it as `make regenerate`."""

import json
import subprocess
import sys
from pathlib import Path

import click
from openapi_spec_validator import OpenAPIV30SpecValidator

from pfdf.errors import SetupError
from pfdf.handlers import HANDLERS
from pfdf.openapi.bundle import OWN_SPECS, SOURCES, Document, bundle_all, operations
from pfdf.openapi.compare import compare
from pfdf.openapi.release import GENERATED

_HEADER = "# Written by `make regenerate`. Do not edit."


def render(documents: dict[str, Document]) -> dict[str, str]:
    """The content of each file of `generated/`."""
    files = {"__init__.py": f"{_HEADER}\n", "operations.py": _formatted(_table(documents))}
    for api, document in documents.items():
        if error := next(iter(OpenAPIV30SpecValidator(document).iter_errors()), None):
            place = "/".join(map(str, error.absolute_path))
            raise SetupError(f"{SOURCES[api].main} is not valid OpenAPI at /{place}: {error.message[:300]}")
        files[f"{api}.json"] = json.dumps(document, indent=1, default=str) + "\n"
        files[f"{api}.py"] = _formatted(_models(files[f"{api}.json"]))
    return files


def report(documents: dict[str, Document], target: Path) -> list[str]:
    """How the documents differ from those last generated, and which operations nothing serves."""
    lines = []
    for api, document in documents.items():
        if (previous := target / f"{api}.json").exists():
            lines += [f"{api}: {change}" for change in compare(json.loads(previous.read_bytes()), document)]
        for method, path, _ in operations(document["paths"]):
            if (api, method, path) not in HANDLERS:
                lines.append(f"{api}: no handler for {method} {path}")
    return lines


def _table(documents: dict[str, Document]) -> str:
    rows = [
        (api, method, path, operation.get("operationId"))
        for api, document in documents.items()
        for method, path, operation in operations(document["paths"])
    ]
    return (
        f'{_HEADER}\n"""Every operation, as (API, method, path, operationId)."""\n\n'
        f"OPERATIONS: list[tuple[str, str, str, str | None]] = {rows!r}\n"
    )


def _models(document: str) -> str:
    options = [
        "--input-file-type=openapi",
        "--output-model-type=typing.TypedDict",
        "--target-python-version=3.11",
        "--use-schema-description",
        "--strict-nullable",
        "--formatters=builtin",
        f"--custom-file-header={_HEADER}",
    ]
    return _filter(document, "datamodel_code_generator", *options)


def _formatted(source: str) -> str:
    options = ["--isolated", "--line-length=120", "--stdin-filename=generated.py", "--quiet"]
    return _filter(_filter(source, "ruff", "check", "--select=I", "--fix", *options), "ruff", "format", *options)


def _filter(text: str, module: str, *arguments: str) -> str:
    command = [sys.executable, "-m", module, *arguments]
    done = subprocess.run(command, input=text, capture_output=True, encoding="utf-8")
    if done.returncode:
        raise SetupError(f"{module} failed: {done.stderr.strip()}")
    return done.stdout


@click.command()
@click.option("--specs", type=Path, default=OWN_SPECS, help="A folder of OpenAPI files.  [default: specs/]")
@click.option("--check", is_flag=True, help="Write nothing; exit with 1 if generated/ is stale.")
def main(specs: Path, check: bool) -> None:
    """Validate the OpenAPI files, rebuild generated/ from them, and report what changed."""
    try:
        documents = bundle_all(specs)
        files = render(documents)
    except SetupError as error:
        raise click.ClickException(str(error)) from error
    click.echo("\n".join(report(documents, GENERATED)) or "The APIs are unchanged.")
    present = {path.name: path.read_text("utf-8") for path in GENERATED.iterdir() if path.is_file()}
    stale = sorted(name for name in files.keys() | present.keys() if files.get(name) != present.get(name))
    if check and stale:
        raise click.ClickException(f"generated/ is stale ({', '.join(stale)}): run `make regenerate`")
    for name in stale:
        if name in files:
            (GENERATED / name).write_text(files[name], "utf-8")
        else:
            (GENERATED / name).unlink()
    click.echo(f"Rebuilt {', '.join(stale)}." if stale else "generated/ is up to date.")


if __name__ == "__main__":
    main()
