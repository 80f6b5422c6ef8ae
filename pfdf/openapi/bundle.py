"""Turns a folder of OpenAPI files into one self-contained document for each API.

3GPP's files refer to components in many other files. A bundled document has a copy of each component that it needs,
so all its references have the form `#/components/<section>/<name>`.
"""

from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

import yaml

from pfdf.errors import SetupError

Document = dict[str, Any]
"""An OpenAPI document or any object in it, as parsed JSON."""

OWN_SPECS = Path(__file__).parent.parent / "specs"

_METHODS = ("get", "put", "post", "delete", "patch", "options", "head", "trace")
_MEMBERS_FROM_THE_MAIN_FILE = ("openapi", "info", "servers", "security")
_YAML_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)  # The one in C is much faster, but may not be installed.


class ApiFiles(NamedTuple):
    """The names of the files that define one API. Those named `pfdf_*` are always ours; the others are a release's."""

    main: str
    additions: tuple[str, ...] = ()
    """Files with operations to add, where the main file lacks them."""


API_FILES = {
    "af": ApiFiles("TS29122_PfdManagement.yaml", additions=("pfdf_DeleteAllTransactions.yaml",)),
    "smf": ApiFiles("TS29551_Nnef_PFDmanagement.yaml", additions=("pfdf_RetrievalPull.yaml",)),
    "admin": ApiFiles("pfdf_Admin.yaml"),
    "nwdaf": ApiFiles("pfdf_NwdafCallback.yaml"),
}
"""The files of each API that pfdf serves, by the API's short name."""


class DocumentedOperation(NamedTuple):
    """One operation in an OpenAPI document."""

    method: str
    """In upper case."""
    path: str
    definition: Document
    """The Operation Object. Its `parameters` are always there, and include those that are stated for the path."""


def bundle_all(folder: Path) -> dict[str, Document]:
    """Bundle every API from a release's folder, by the API's short name. Raises SetupError if a file is unfit."""
    spec_folder = _SpecFolder(folder)
    return {api: _Bundler(spec_folder).bundle(api_files) for api, api_files in API_FILES.items()}


def operations(paths: Document) -> Iterator[DocumentedOperation]:
    """Yield each operation in the `paths` of a document, or in a callback."""
    for path, path_item in paths.items():
        for method in _METHODS:
            if method in path_item:
                definition = path_item[method]
                parameters = _merged_parameters(path_item, definition)
                yield DocumentedOperation(method.upper(), path, {**definition, "parameters": parameters})


def _merged_parameters(path_item: Document, operation: Document) -> list[Document]:
    """List the parameters of a path and of one of its operations. Where both state one, the operation's counts."""
    parameters = {}
    for parameter in (*path_item.get("parameters", []), *operation.get("parameters", [])):
        identity = parameter.get("in"), parameter.get("name"), parameter.get("$ref")
        parameters[identity] = parameter
    return list(parameters.values())


def resolve_reference(document: Document, node: Document) -> Document:
    """Return the component that a node of a bundled document refers to, or the node itself if it is no reference."""
    while "$ref" in node:
        section, name = node["$ref"].removeprefix("#/components/").split("/")
        node = document["components"][section][name]
    return node


def root_path(document: Document) -> str:
    """Return the path under which a document's API lies, such as `/nnef-pfdmanagement/v1`."""
    return str(document["servers"][0]["url"]).removeprefix("{apiRoot}")


class _SpecFolder:
    """The OpenAPI files of one release, together with our own. Each is read only once."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._documents: dict[str, Document] = {}

    def read(self, file_name: str) -> Document:
        if file_name not in self._documents:
            folder = OWN_SPECS if file_name.startswith("pfdf_") else self._folder
            self._documents[file_name] = _read_openapi_file(folder / file_name)
        return self._documents[file_name]


def _read_openapi_file(path: Path) -> Document:
    try:
        content = yaml.load(path.read_bytes(), _YAML_LOADER)
    except OSError as error:
        raise SetupError(f"cannot read {path}: {error.strerror}") from error
    except yaml.YAMLError as error:
        reason_on_one_line = " ".join(str(error).split())
        raise SetupError(f"{path} is not valid YAML: {reason_on_one_line}") from error
    if not isinstance(content, dict) or "openapi" not in content:
        raise SetupError(f"{path} is not an OpenAPI document")
    document: Document = _with_text_keys(content)
    return document


def _with_text_keys(node: Any) -> Any:
    """Copy parsed YAML with all keys as strings. YAML reads an unquoted status code as a number."""
    if isinstance(node, dict):
        return {str(key): _with_text_keys(value) for key, value in node.items()}
    if isinstance(node, list):
        return [_with_text_keys(item) for item in node]
    return node


class _Component(NamedTuple):
    """Where a component is defined: at `components/<section>/<name>` in a file."""

    file_name: str
    section: str
    name: str


class _Bundler:
    """Builds one API's document. It copies the paths, and then each component that anything copied refers to."""

    def __init__(self, folder: _SpecFolder) -> None:
        self._folder = folder
        self._bundled_names: dict[_Component, str] = {}
        self._used_names: dict[str, set[str]] = {}  # by section
        self._uncopied: deque[_Component] = deque()

    def bundle(self, api_files: ApiFiles) -> Document:
        main = self._folder.read(api_files.main)
        if not (main.get("paths") and main.get("servers")):
            raise SetupError(f"{api_files.main} has no paths or no servers")
        document: Document = {member: main[member] for member in _MEMBERS_FROM_THE_MAIN_FILE if member in main}
        document["paths"] = self._copy(main["paths"], api_files.main)
        for file_name in api_files.additions:
            self._add_operations(document["paths"], file_name)
        document["components"] = self._copy_components(main)
        return document

    def _add_operations(self, paths: Document, file_name: str) -> None:
        """Add a file's operations to `paths`, marked with `x-addition`. One that is there is not replaced."""
        added_paths = self._copy(self._folder.read(file_name)["paths"], file_name)
        for path, path_item in added_paths.items():
            added = {method: {**operation, "x-addition": True} for method, operation in path_item.items()}
            paths[path] = {**added, **paths.get(path, {})}

    def _copy_components(self, main: Document) -> Document:
        """Build `components` from the main file's security schemes and all that is referred to, sorted by name."""
        sections = {"securitySchemes": main.get("components", {}).get("securitySchemes", {})}
        while self._uncopied:  # Copying one component may add others.
            component = self._uncopied.popleft()
            copied = self._copy(self._definition_of(component), component.file_name)
            section = sections.setdefault(component.section, {})
            section[self._bundled_names[component]] = copied
        return {section_name: dict(sorted(section.items())) for section_name, section in sections.items()}

    def _definition_of(self, component: _Component) -> Any:
        file_name, section, name = component
        definition = self._folder.read(file_name).get("components", {}).get(section, {}).get(name)
        if definition is None:
            raise SetupError(f"{file_name} lacks components/{section}/{name}, to which another part refers")
        return definition

    def _copy(self, node: Any, file_name: str) -> Any:
        """Copy a part of a file, with each reference in it changed to point into the bundled document."""
        if isinstance(node, list):
            return [self._copy(item, file_name) for item in node]
        if not isinstance(node, dict):
            return node
        if isinstance(node.get("$ref"), str):
            return {"$ref": self._bundled_reference(node["$ref"], file_name)}
        copied = {member: self._copy(value, file_name) for member, value in node.items()}
        if mapping := copied.get("discriminator", {}).get("mapping"):  # Its values are references without a `$ref`.
            for value, reference in mapping.items():
                mapping[value] = self._bundled_reference(reference, file_name)
        return copied

    def _bundled_reference(self, reference: str, file_name: str) -> str:
        """Translate a reference that stands in a file, and see that the component behind it gets copied."""
        component = _parse_reference(reference, file_name)
        if component not in self._bundled_names:
            self._bundled_names[component] = self._claim_name(component)
            self._uncopied.append(component)
        return f"#/components/{component.section}/{self._bundled_names[component]}"

    def _claim_name(self, component: _Component) -> str:
        """Choose a component's name in the bundle, and mark it as used.

        If a component of another file has taken the name, the file's name goes in front: `TS29571_CommonData_Uri`.
        """
        used_names = self._used_names.setdefault(component.section, set())
        name = component.name
        if name in used_names:
            name = f"{Path(component.file_name).stem}_{name}"
        used_names.add(name)
        return name


def _parse_reference(reference: str, referring_file: str) -> _Component:
    """Take apart a reference such as `TS29571_CommonData.yaml#/components/schemas/Uri`."""
    file_name, _, fragment = reference.partition("#")
    if "://" in file_name:  # Some copies of the files point at where they were published.
        _, _, file_name = unquote(urlsplit(file_name).path).rpartition("/")
    match fragment.split("/"):
        case [_, "components", section, name]:
            return _Component(file_name or referring_file, section, name)
        case _:
            raise SetupError(f"{referring_file}: the reference {reference} does not name a component")
