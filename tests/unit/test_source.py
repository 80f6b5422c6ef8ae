"""The source imports only what an installation brings."""

import ast
import sys
import tomllib
from importlib.metadata import packages_distributions

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.support.checkout import ROOT

SOURCES = [path for folder in ("pfdf", "handlers") for path in (ROOT / folder).rglob("*.py")]
NODES = [node for path in SOURCES for node in ast.walk(ast.parse(path.read_text()))]


def test_every_package_that_the_source_imports_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    requirements = [*project["dependencies"], *project["optional-dependencies"]["regenerate"]]
    declared = {canonicalize_name(Requirement(line).name) for line in requirements}
    declared.add("swagger-ui-bundle")  # It is what the extra connexion[swagger-ui] stands for.

    modules = [alias.name for node in NODES if isinstance(node, ast.Import) for alias in node.names]
    modules += [node.module for node in NODES if isinstance(node, ast.ImportFrom)]
    imported = {module.partition(".")[0] for module in modules} - sys.stdlib_module_names - {"pfdf"}
    providers = packages_distributions()
    assert [name for name in imported if declared.isdisjoint(map(canonicalize_name, providers[name]))] == []
