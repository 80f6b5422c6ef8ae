"""schemathesis, driven by the official Rel-19 files, against a strict server."""

import json
import os
import re
import subprocess
import sys
from urllib.parse import urlsplit

import pytest

from tests.support.checkout import ROOT
from tests.support.listener import Listener
from tests.support.official import AF_FILE, SMF_FILE, official, reference_folder
from tests.support.server import AF, SMF

# Each still runs, wrapped by a check of fuzz_hooks that first looks for one answer of the standard's own.
WRAPPED = (
    "not_a_server_error,positive_data_acceptance,negative_data_rejection,unsupported_method,allow_header_conformance"
)


@pytest.mark.parametrize(("file", "root", "operations"), [(AF_FILE, AF, 10), (SMF_FILE, SMF, 6)], ids=["af", "smf"])
@pytest.mark.long
def test_schemathesis_finds_nothing(start, stack, tmp_path, file, root, operations):
    specs = reference_folder() / "Rel-19"
    server, callback = start(strict=True), stack.enter_context(Listener())
    variables = {
        "SCHEMATHESIS_HOOKS": "tests.support.fuzz_hooks",
        "FUZZ_SERVER": server.url,
        "FUZZ_CALLBACK": callback.url,
    }
    options = {"url": server.url + root, "checks": "all", "exclude-checks": WRAPPED, "seed": 29551, "max-examples": 20}
    options |= {"generation-database": "none", "suppress-health-check": "too_slow", "report-har-path": tmp_path / "har"}
    done = subprocess.run(
        [
            sys.executable,
            "-m",
            "schemathesis.cli",
            "run",
            specs / file,
            *(f"--{name}={value}" for name, value in options.items()),
        ],
        env={**os.environ, **variables, "PYTHONPATH": str(ROOT), "PFDF_3GPP_SPECS": str(specs.parent)},
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert re.search(rf"Tested: {operations}\b", done.stdout)

    succeeded = set()
    for entry in json.loads((tmp_path / "har").read_text())["log"]["entries"]:
        operation = official().operation(file, entry["request"]["method"], urlsplit(entry["request"]["url"]).path)
        if operation and entry["response"]["status"] in (200, 201, 204):
            succeeded.add(operation["operationId"])
    assert len(succeeded) == operations, succeeded
