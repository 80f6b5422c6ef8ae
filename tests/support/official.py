"""Checks messages against the official 3GPP files. It shares no code with the product's own reading of OpenAPI."""

import json
import os
import re
from functools import cache
from pathlib import Path
from urllib.parse import parse_qs, parse_qsl, urlsplit

import jsonschema_rs
import pytest
import yaml

from tests.support.checkout import ROOT

AF_FILE, SMF_FILE = "TS29122_PfdManagement.yaml", "TS29551_Nnef_PFDmanagement.yaml"
WHERE_TO_GET = {
    "PFDF_3GPP_SPECS": "a folder with Rel-15 to Rel-19, each holding that branch of forge.3gpp.org/rep/all/5G_APIs",
    "PFDF_DOMAIN_LISTS": "the data folder of github.com/v2fly/domain-list-community",
    "PFDF_SAMPLES": "a folder with providers, lists and captures, as docs/development.md describes",
}
lacking_files = set()
"""The official files that the running test needed for a check, and that specs/ could not stand in for."""


def missing(variable):
    """A line that says what to set, or None if all is well."""
    if not (os.environ.get(variable) and Path(os.environ[variable]).is_dir()):
        return f"set {variable} to {WHERE_TO_GET[variable]}"
    return None


def reference_folder(variable="PFDF_3GPP_SPECS"):
    if line := missing(variable):
        pytest.skip(line)
    return Path(os.environ[variable]).resolve()


@cache
def official(release="Rel-19"):
    """The files of a release. If they are missing, specs/ stands in for Release 19, and any other skips the test."""
    if release == "Rel-19" and missing("PFDF_3GPP_SPECS"):
        return OwnSpecs(ROOT / "specs")
    return Official(reference_folder() / release)


class Official:
    def __init__(self, folder):
        self.folder, self._files, self._validators = folder, {}, {}

    def check_response(self, method, url, status, headers, body, request_headers=()):
        if status == 304:  # The files lack it, but TS 29.500 table 5.2.7.1-1 allows it for a conditional GET.
            assert method == "GET", f"{method} {url} may not answer 304"
            assert "If-None-Match" in request_headers, f"GET {url} had no If-None-Match"
            assert "ETag" in headers
            assert not body
            return
        path = urlsplit(url).path
        file = {"3gpp-pfd-management": AF_FILE, "nnef-pfdmanagement": SMF_FILE}.get(path.split("/")[1])
        operation = file and self.operation(file, method, path)
        stated = operation and operation["responses"].get(str(status))
        assert stated or not operation or status >= 400 or status == 307, f"{method} {path} may not answer {status}"
        home, response = self._follow(file, stated) if stated else (file, {})
        for name, header in response.get("headers", {}).items():
            assert name in headers or not header.get("required"), f"{status} needs {name}"
        if "content" in response:
            assert headers["Content-Type"] in response["content"], (status, headers["Content-Type"])
            self.check(home, response["content"][headers["Content-Type"]]["schema"], json.loads(body))
        elif status >= 400 and file:
            assert headers["Content-Type"] == "application/problem+json"
            self.check_type("TS29571_CommonData.yaml", "ProblemDetails", json.loads(body))
        elif stated:
            assert not body

    def check_callback(self, file, name, body):
        posts = (item["post"] for item in self._load(file)["paths"].values() if "post" in item)
        (callback,) = next(post["callbacks"][name] for post in posts if "callbacks" in post).values()
        self.check(file, callback["post"]["requestBody"]["content"]["application/json"]["schema"], body)

    def check_request(self, file, request, root=None):
        """A request that a peer gets: its operation, query and body."""
        target = urlsplit(request.target)
        operation = self.operation(file, request.method, target.path, root)
        assert operation, f"{file} has no {request.method} {target.path}"
        query = parse_qs(target.query)
        stated = {each["name"]: each for each in operation.get("parameters", ()) if each.get("in") == "query"}
        assert {name for name in stated if stated[name].get("required")} <= query.keys() <= stated.keys()
        for name, (value,) in query.items():
            self.check(file, stated[name]["schema"], value.split(",") if "items" in stated[name]["schema"] else value)
        assert bool(request.content) == ("requestBody" in operation)
        if request.content:
            media_type = request.headers["content-type"]
            body = dict(parse_qsl(request.content.decode())) if "form" in media_type else request.body
            self.check(file, operation["requestBody"]["content"][media_type]["schema"], body)

    def check_type(self, file, name, value):
        self.check(file, {"$ref": f"#/components/schemas/{name}"}, value)

    def check_open(self, file, name, value):
        self.check(file, {"$ref": f"#/components/schemas/{name}"}, value, closed=False)

    def check(self, file, schema, value, closed=True):
        """If `closed`, an object may have no member that its release does not define."""
        key = file, json.dumps(schema), closed
        if key not in self._validators:
            definitions = {}
            root = {"allOf": [self._convert(file, schema, definitions, closed)], "definitions": definitions}
            self._validators[key] = jsonschema_rs.Draft4Validator(root, validate_formats=True)
        errors = [f"{error.instance_path}: {error.message[:300]}" for error in self._validators[key].iter_errors(value)]
        assert not errors, f"against {file}: {errors}"

    def operation(self, file, method, path, root=None):
        document = self._load(file)
        root = document["servers"][0]["url"].removeprefix("{apiRoot}") if root is None else root
        for template in sorted(document["paths"], key=lambda template: template.count("{")):
            item = document["paths"][template]
            if re.fullmatch(re.sub(r"\{\w+\}", "[^/]+", root + template) + "/?", path) and method.lower() in item:
                return item[method.lower()]
        return None

    def _load(self, file):
        if file not in self._files:
            self._files[file] = json.loads(
                json.dumps(yaml.load((self.folder / file).read_bytes(), yaml.CSafeLoader), default=str)
            )
        return self._files[file]

    def _follow(self, file, node):
        if "$ref" not in node:
            return file, node
        other, _, fragment = node["$ref"].partition("#")
        node = self._load(other or file)
        for step in fragment.split("/")[1:]:
            node = node[step]
        return other or file, node

    def _convert(self, file, schema, definitions, closed=True):
        if "$ref" in schema:
            home, target = self._follow(file, schema)
            name = f"{home}.{schema['$ref'].rpartition('/')[2]}.{closed}"
            if name not in definitions:
                definitions[name] = {}
                definitions[name] = self._convert(home, target, definitions, closed)
            return {"$ref": f"#/definitions/{name}"}
        result = {key: value for key, value in schema.items() if key not in ("example", "discriminator")}
        for key in ("items", "additionalProperties", "not"):
            if isinstance(result.get(key), dict):
                result[key] = self._convert(file, result[key], definitions, closed and key != "not")
        for key in ("allOf", "anyOf", "oneOf"):
            if key in result:
                result[key] = [self._convert(file, inner, definitions, False) for inner in result[key]]
        if "properties" in result:
            result["properties"] = {
                n: self._convert(file, s, definitions, closed) for n, s in result["properties"].items()
            }
            if closed and "allOf" not in result:
                result.setdefault("additionalProperties", False)
        return {"anyOf": [result, {"type": "null"}]} if result.get("nullable") else result


class OwnSpecs(Official):
    """Checks against specs/, which has pfdf's own APIs but not those of its peers.

    A check that it cannot make goes into `lacking_files`. It cannot skip the test, as it runs in a stand-in's thread.
    """

    def check_request(self, file, request, root=None):
        lacking_files.add(file)

    def check_type(self, file, name, value):
        if (self.folder / file).exists() and name in self._load(file)["components"]["schemas"]:
            super().check_type(file, name, value)
        else:
            lacking_files.add(file)
