"""docs/python.md shows what really happens, and lists the names that are really public."""

import re
import subprocess
import sys
from importlib import import_module

import pfdf.client
from tests.support.certificates import Authority
from tests.support.checkout import ROOT
from tests.support.server import environment
from tests.support.tokens import AEF, Issuer, bearer_token
from tests.unit.client.test_public_names import ARGUMENTS
from tests.unit.test_compatibility import RELEASED

PAGE = (ROOT / "docs" / "python.md").read_text()


def test_every_python_block_prints_what_the_page_shows(start, tmp_path):
    tls = Authority(tmp_path / "tls")
    issuer = Issuer("ES256")
    folder = tls.ca.parent
    keys = folder / "issuer.pem"
    keys.write_bytes(issuer.pem)
    (folder / "client.pem").write_bytes(tls.cert.read_bytes())
    (folder / "client.key").write_bytes(tls.key.read_bytes())
    (folder / "af.token").write_text(bearer_token(issuer.af(sub="demo")) + "\n")
    (folder / "smf.token").write_text(bearer_token(issuer.smf()) + "\n")
    guarded = start(tls=tls, tls_client_ca=tls.ca, af_token_keys=keys, sbi_token_keys=keys, aef_id=AEF)
    plain = start()

    examples = re.findall(r"(?ms)^```python\n(.*?)^```\n\n```text\n(.*?)^```", PAGE)
    assert len(examples) == PAGE.count("```python")
    script = "print('---')\n".join(code for code, _ in examples)
    script = script.replace("http://127.0.0.1:8080", plain.url).replace("https://pfdf.example.net:8443", guarded.url)
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=folder, env=environment(), capture_output=True, text=True, timeout=100
    )

    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.split("---\n") == [output for _, output in examples]
    assert plain.status()["subscribers"] == []


def names_under(heading):
    """The pairs of module and name in the table under a heading."""
    section = PAGE.partition(f"\n### {heading}\n")[2].partition("\n#")[0]
    rows = re.findall(r"(?m)^\| `([\w.]+)` \| (.*) \|$", section)
    return {(module, name) for module, names in rows for name in re.findall(r"`(\w+)`", names)}


def released_names():
    names = {(module, name) for module in RELEASED for name in RELEASED[module].split() if name != "__path__"}
    for entry in ARGUMENTS:
        module, _, name = entry.partition(":")
        names.add((f"pfdf.client.{module}", name.partition(".")[0]))
    return names


def test_the_names_for_scripts_are_those_that_the_package_exports():
    assert names_under("For scripts") == {("pfdf.client", name) for name in pfdf.client.__all__}
    assert [name for name in pfdf.client.__all__ if not hasattr(pfdf.client, name)] == []


def test_the_other_public_names_exist_and_include_all_that_releases_offered():
    present = names_under("For handlers and gunicorn")

    assert names_under("From earlier versions") == released_names() - present
    assert [pair for pair in present if not hasattr(import_module(pair[0]), pair[1])] == []
