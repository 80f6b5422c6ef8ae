"""Turns a folder of OpenAPI files into one self-contained document for each API."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

import yaml

from pfdf.errors import SetupError

Document = dict[str, Any]

OWN_SPECS = Path(__file__).parent.parent / "specs"
METHODS = ("get", "put", "post", "delete", "patch", "options", "head", "trace")


class Source(NamedTuple):
    """The files of an API. Those named `pfdf_*` are always ours; the others come from the release."""

    main: str
    additions: tuple[str, ...] = ()


SOURCES = {
    "af": Source("TS29122_PfdManagement.yaml", ("pfdf_DeleteAllTransactions.yaml",)),
    "smf": Source("TS29551_Nnef_PFDmanagement.yaml", ("pfdf_RetrievalPull.yaml",)),
    "admin": Source("pfdf_Admin.yaml"),
    "nwdaf": Source("pfdf_NwdafCallback.yaml"),
}


def bundle_all(folder: Path) -> dict[str, Document]:
    files = Files(folder)
    return {api: bundle(files, source) for api, source in SOURCES.items()}


def operations(paths: Document) -> Iterator[tuple[str, str, Document]]:
    """Each (METHOD, path, operation), with the parameters of the path folded into the operation's."""
    for path, item in paths.items():
        for method in METHODS:
            if method in item:
                stated = [*item.get("parameters", []), *item[method].get("parameters", [])]
                parameters = {(p.get("in"), p.get("name"), p.get("$ref")): p for p in stated}
                yield method.upper(), path, {**item[method], "parameters": list(parameters.values())}


def resolve(document: Document, node: Document) -> Document:
    """What a node of a bundled document stands for."""
    while "$ref" in node:
        _, _, section, name = node["$ref"].split("/")
        node = document["components"][section][name]
    return node


class Files:
    """The YAML files of a folder, each read once."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._read: dict[str, Document] = {}

    def __getitem__(self, name: str) -> Document:
        if name not in self._read:
            path = (OWN_SPECS if name.startswith("pfdf_") else self._folder) / name
            try:
                content = yaml.load(path.read_bytes(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
            except OSError as error:
                raise SetupError(f"cannot read {path}: {error.strerror}") from error
            except yaml.YAMLError as error:
                raise SetupError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from error
            if not isinstance(content, dict) or "openapi" not in content:
                raise SetupError(f"{path} is not an OpenAPI document")
            self._read[name] = _with_text_keys(content)
        return self._read[name]


def bundle(files: Files, source: Source) -> Document:
    """The main file with its additions, and every component that they reach in any file."""
    names: dict[tuple[str, str, str], str] = {}
    taken: set[tuple[str, str]] = set()
    queue: list[tuple[str, str, str]] = []

    def adopt(reference: str, home: str) -> str:
        file, _, fragment = reference.partition("#")
        if "://" in file:  # Some copies of the files point at where they were published.
            file = unquote(urlsplit(file).path).rpartition("/")[2]
        steps = fragment.split("/")
        if len(steps) != 4 or steps[1] != "components":
            raise SetupError(f"{home}: the reference {reference} does not name a component")
        key = file, section, name = file or home, steps[2], steps[3]
        if key not in names:
            names[key] = f"{Path(file).stem}_{name}" if (section, name) in taken else name
            taken.add((section, names[key]))
            queue.append(key)
        return f"#/components/{section}/{names[key]}"

    def copy(node: Any, home: str) -> Any:
        if isinstance(node, list):
            return [copy(item, home) for item in node]
        if not isinstance(node, dict):
            return node
        if isinstance(node.get("$ref"), str):
            return {"$ref": adopt(node["$ref"], home)}
        copied = {key: copy(value, home) for key, value in node.items()}
        if mapping := copied.get("discriminator", {}).get("mapping"):
            mapping.update({value: adopt(target, home) for value, target in mapping.items()})
        return copied

    main = files[source.main]
    if not (main.get("paths") and main.get("servers")):
        raise SetupError(f"{source.main} has no paths or no servers")
    document: Document = {key: main[key] for key in ("openapi", "info", "servers", "security") if key in main}
    document["paths"] = copy(main["paths"], source.main)
    for addition in source.additions:
        for path, item in copy(files[addition]["paths"], addition).items():
            added = {method: {**operation, "x-addition": True} for method, operation in item.items()}
            document["paths"][path] = {**added, **document["paths"].get(path, {})}

    components = {"securitySchemes": main.get("components", {}).get("securitySchemes", {})}
    for key in queue:  # It grows while we walk it.
        file, section, name = key
        component = files[file].get("components", {}).get(section, {}).get(name)
        if component is None:
            raise SetupError(f"{file} lacks components/{section}/{name}, to which another part refers")
        components.setdefault(section, {})[names[key]] = copy(component, file)
    document["components"] = {section: dict(sorted(parts.items())) for section, parts in components.items()}
    return document


def _with_text_keys(node: Any) -> Any:
    """YAML reads an unquoted status code as a number."""
    if isinstance(node, dict):
        return {str(key): _with_text_keys(value) for key, value in node.items()}
    return [_with_text_keys(item) for item in node] if isinstance(node, list) else node
