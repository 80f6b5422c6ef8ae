"""The README, the tutorial and the guides work as written. `tests/support/pages.py` says how a page is run."""

import pytest

from tests.conformance import test_checker, test_releases
from tests.integration import test_serve
from tests.support.checkout import ROOT
from tests.support.official import official
from tests.support.pages import Substitute, follow
from tests.support.peers import Nrf
from tests.support.server import eventually


def run_by(test, check=None):
    """A slow command that another test runs. `check` shows that the README's line leads to what that test runs."""
    return Substitute(f"{test.__name__} runs it", check)


GUNICORN = run_by(test_serve.test_plain_gunicorn_in_the_checkout_serves_with_its_usual_flags)
README_SUBSTITUTES = {
    "make run     # Install into .venv, and serve on http://127.0.0.1:8080": Substitute("the next section runs it"),
    "make test    # Lint, check types and run the tests": Substitute(
        "it would run this test again", "make -n test | grep -qx '.venv/bin/tox *'"
    ),
    ".venv/bin/gunicorn --bind 127.0.0.1:9000 --workers 4": GUNICORN,
    "git clone --depth 1 --branch REL-18 https://forge.3gpp.org/rep/all/5G_APIs.git ~/5G_APIs": Substitute(
        "tests do not use the internet; they find these files through PFDF_3GPP_SPECS"
    ),
    "PFDF_SPECS=~/5G_APIs .venv/bin/gunicorn    # Serve that release from its files": GUNICORN,
    "make conformance SPECS=~/5G_APIs           # Check each operation and notification against them": run_by(
        test_checker.test_pfdf_conforms_to_the_oldest_and_the_newest_release,
        "make -n conformance SPECS=~/5G_APIs | grep -q 'python -m tests.checker .*/5G_APIs'",
    ),
    "make regenerate SPECS=~/5G_APIs            # Rebuild generated/ from them": run_by(
        test_releases.test_a_copy_regenerated_from_each_release_type_checks_serves_and_comes_back,
        "make -n regenerate SPECS=~/5G_APIs | grep -q 'python -m pfdf.openapi.regenerate --specs .*/5G_APIs'",
    ),
    "```text": Substitute("it is the diagram"),
}


class NrfForSmfs(Nrf):
    """The stand-in NRF, which lets an SMF discover the registered profiles."""

    def serve(self, request, key):
        if "nnrf-disc" not in request.target:
            return super().serve(request, key)
        profiles = [dict(profile) for profile in self.items.values()]
        for profile in profiles:
            del profile["heartBeatTimer"]  # Discovery has no such member.
            profile.pop("load", None)  # It changes with each heartbeat.
        found = {"validityPeriod": 60, "nfInstances": profiles}
        official().check_type("TS29510_Nnrf_NFDiscovery.yaml", "SearchResult", found)
        return 200, found


def test_the_readme_works(tmp_path):
    follow((ROOT / "README.md").read_text(), tmp_path, README_SUBSTITUTES)


def test_the_tutorial_works(tmp_path):
    follow((ROOT / "docs/tutorial.md").read_text(), tmp_path)


def test_the_af_guide_works(tmp_path):
    substitutes = {"pip install --quiet websockets": Substitute("the tests' environment has this package")}
    follow((ROOT / "docs/af-guide.md").read_text(), tmp_path, substitutes)


def test_the_smf_guide_works(start, stack, tmp_path):
    nrf = stack.enter_context(NrfForSmfs())
    start(nrf_url=nrf.url, api_root="http://192.0.2.10:8080")  # Nothing connects to the announced address.
    eventually(lambda: nrf.items)
    substitutes = {"NRF=http://127.0.0.10:8000": Substitute("the reader names their own NRF", f"NRF={nrf.url}")}
    follow((ROOT / "docs/smf-guide.md").read_text(), tmp_path, substitutes)


def console(*lines):
    return "\n".join(["```console", *lines, "```", ""])


def test_wrapping_ids_and_times_may_differ(tmp_path):
    follow(
        console("$ echo '[1,2] at 10:00:00, 0123456789abcdef'", "[1,", " 2] at 23:59:59, fedcba9876543210"), tmp_path
    )


@pytest.mark.parametrize(
    ("page", "complaint"),
    [
        (console("$ echo 201", "200"), "But terminal 1 prints"),
        (console("$ echo 201; echo more", "201"), "But terminal 1 prints"),
        (console("$ echo 0123456789abcdef", "none"), "But terminal 1 prints"),
        (console("$ false"), "exits with 1"),
        (console("# Terminal 2", "$ sh -c 'echo 2011; exec tail -f /dev/null'", "201"), "But terminal 2 prints"),
        (console("# Terminal 2", "$ echo 201", "201", "more"), "But terminal 2 prints"),
        ("```python\nprint(1)\n```\n", "nothing runs this block"),
        ("```python\n# /tmp/unused.py\n```\n", "nothing runs /tmp/unused.py"),
        ("- Item\n  ```sh\n  false\n  ```\n", "indented"),
    ],
)
def test_a_page_that_is_wrong_or_unchecked_fails(tmp_path, page, complaint):
    with pytest.raises(AssertionError, match=complaint):
        follow(page, tmp_path)


def test_a_substitute_for_a_command_that_has_changed_fails(tmp_path):
    with pytest.raises(AssertionError, match="no longer has"):
        follow(console("$ true"), tmp_path, {"make run": Substitute("it is slow")})
