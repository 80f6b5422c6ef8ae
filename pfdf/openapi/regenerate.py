"""Rebuilds `generated/` from a folder of OpenAPI files, and says what changed. Run it as `make regenerate`.

For each API it writes the bundled document (`<api>.json`), which has all that it refers to copied in, and typed models
(`<api>.py`). `operations.py` lists the operations of all APIs.
"""

import json
import subprocess
import sys
from pathlib import Path

import click
from datamodel_code_generator import DataModelType, InputFileType, PythonVersion, generate
from datamodel_code_generator.format import Formatter
from openapi_spec_validator import OpenAPIV30SpecValidator
from openapi_spec_validator.validation.exceptions import DuplicateOperationIDError

from pfdf.errors import SetupError
from pfdf.handlers import HANDLERS
from pfdf.openapi.bundle import API_FILES, OWN_SPECS, Document, bundle_all, operations
from pfdf.openapi.compare import ApiChange, compare
from pfdf.openapi.models import document_for_models
from pfdf.openapi.release import GENERATED

_HEADER = "# Written by `make regenerate`. Do not edit."
_MAX_MESSAGE_CHARACTERS = 300  # The validator's message may quote a large part of the document.

# With `--isolated`, ruff reads no configuration file, so the output is the same wherever this runs.
_RUFF_OPTIONS = "--isolated", "--line-length=120", "--stdin-filename=generated.py", "--quiet"

# What Release 19 has and `specs/` leaves out, because pfdf neither reads nor writes it: members by API and type.
_UNUSED_MEMBERS = {
    ("af", "LocationArea"): "civicAddresses geographicAreas",
    ("af", "LocationArea5G"): "civicAddresses geographicAreas",
    ("af", "NetworkAreaInfo"): "gRanNodeIds",
    ("af", "ProblemDetails"): "instance supportedFeatures type",
    ("smf", "ProblemDetails"): (
        "accessTokenError accessTokenRequest instance noProfileMatchInfo nrfId supportedApiVersions type"
    ),
    ("smf", "RedirectResponse"): "targetScp targetSepp",
}


@click.command()
@click.option("--specs", type=Path, default=OWN_SPECS, help="A folder of OpenAPI files.  [default: specs/]")
@click.option("--check", is_flag=True, help="Write nothing; exit with 1 if generated/ is stale.")
def main(specs: Path, check: bool) -> None:
    """Validate the OpenAPI files, rebuild generated/ from them, and report what changed."""
    try:
        documents = bundle_all(specs.expanduser())
        contents = _render_files(documents)
    except SetupError as error:
        raise click.ClickException(str(error)) from error
    click.echo("\n".join(_report_lines(documents)) or "The APIs are unchanged.")

    stale_names = _stale_file_names(contents)
    if not stale_names:
        click.echo("generated/ is up to date.")
        return
    if check:
        raise click.ClickException(f"generated/ is stale ({', '.join(stale_names)}): run `make regenerate`")
    for name in stale_names:
        if name in contents:
            (GENERATED / name).write_text(contents[name], "utf-8")
        else:
            (GENERATED / name).unlink()
    click.echo(f"Rebuilt {', '.join(stale_names)}.")


def _render_files(documents: dict[str, Document]) -> dict[str, str]:
    """Work out what each file of `generated/` should hold, by file name. Raises SetupError for an invalid document."""
    contents = {"__init__.py": f"{_HEADER}\n", "operations.py": _formatted(_operations_module(documents))}
    own_documents = bundle_all(OWN_SPECS)
    for api, document in documents.items():
        _validate(api, document)
        models = _models_module(api, document_for_models(own_documents[api], document))
        contents[f"{api}.json"] = _as_json(document)
        contents[f"{api}.py"] = _formatted(models)
    return contents


def _as_json(document: Document) -> str:
    return json.dumps(document, indent=1, default=str) + "\n"  # `str` is for the dates that YAML reads.


def _validate(api: str, document: Document) -> None:
    """Raise SetupError for the first place where a document is not valid OpenAPI 3.0."""
    for error in OpenAPIV30SpecValidator(document).iter_errors():
        if isinstance(error, DuplicateOperationIDError):
            continue  # Release 15 gives both Fetches one id. That does no harm, since we route by method and path.
        place = "/".join(str(step) for step in error.absolute_path)
        message = error.message[:_MAX_MESSAGE_CHARACTERS]
        raise SetupError(f"{API_FILES[api].main} is not valid OpenAPI at /{place}: {message}")


def _report_lines(documents: dict[str, Document]) -> list[str]:
    """Say how the documents differ from those last generated, and which operations have no handler."""
    lines = []
    for api, document in documents.items():
        previous_file = GENERATED / f"{api}.json"
        if previous_file.exists():
            previous_document = json.loads(previous_file.read_bytes())
            changes = compare(previous_document, document)
            lines += [f"{api}: {change}" for change in changes if not _is_left_out_of_specs(api, change)]
        for method, path, _ in operations(document["paths"]):
            if (api, method, path) not in HANDLERS:
                lines.append(f"{api}: no handler for {method} {path}")
    return lines


def _is_left_out_of_specs(api: str, change: ApiChange) -> bool:
    """Whether this only shows that `specs/` is shorter than the official files, and so is no news about a release."""
    if change.kind == "member":
        type_name, _, member = change.name.partition(".")
        return member in _UNUSED_MEMBERS.get((api, type_name), "").split()
    # This member takes any text. The official files list every kind of network function, and `specs/` only NWDAF.
    return change.name == "PfdContent.sourceNfType" and change.detail.startswith("anyOf.0.enum ")


def _stale_file_names(contents: dict[str, str]) -> list[str]:
    """List the files of `generated/` that are missing, that differ from `contents`, or that should not be there."""
    on_disk = {path.name: path.read_text("utf-8") for path in GENERATED.iterdir() if path.is_file()}
    return sorted(name for name in contents.keys() | on_disk.keys() if contents.get(name) != on_disk.get(name))


def _models_module(api: str, document: Document) -> str:
    """Write the source of one API's typed models, as yet unformatted. Raises SetupError if that cannot be done."""
    try:
        source = generate(
            _as_json(document),
            input_file_type=InputFileType.OpenAPI,
            output_model_type=DataModelType.TypingTypedDict,
            target_python_version=PythonVersion.PY_311,
            use_schema_description=True,
            strict_nullable=True,
            formatters=[Formatter.BUILTIN],
            custom_file_header=_HEADER,
        )
    except Exception as error:  # The generator has no one class for what it raises on a schema that it cannot use.
        raise SetupError(f"cannot write the models of {API_FILES[api].main}: {error}") from error
    if not isinstance(source, str):  # A dot in a type's name makes the generator write several modules.
        raise SetupError(f"cannot write the models of {API_FILES[api].main} as one module")
    return source


def _operations_module(documents: dict[str, Document]) -> str:
    """Write the source of `operations.py`, as yet unformatted."""
    rows = []
    for api, document in documents.items():
        for method, path, definition in operations(document["paths"]):
            rows.append((api, method, path, definition.get("operationId")))
    return (
        f'{_HEADER}\n"""Every operation, as (API, method, path, operationId)."""\n\n'
        f"OPERATIONS: list[tuple[str, str, str, str | None]] = {rows!r}\n"
    )


def _formatted(source: str) -> str:
    with_sorted_imports = _run_tool("ruff", "check", "--select=I", "--fix", *_RUFF_OPTIONS, stdin=source)
    return _run_tool("ruff", "format", *_RUFF_OPTIONS, stdin=with_sorted_imports)


def _run_tool(module: str, *arguments: str, stdin: str) -> str:
    """Run a Python module as a program, and return its output. Raises SetupError if it fails."""
    command = [sys.executable, "-m", module, *arguments]
    process = subprocess.run(command, input=stdin, capture_output=True, encoding="utf-8")
    if process.returncode != 0:
        raise SetupError(f"{module} failed: {process.stderr.strip()}")
    return process.stdout


if __name__ == "__main__":
    main()
