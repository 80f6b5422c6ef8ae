"""The project as others get it: installed outside the checkout."""

import os
import subprocess
import sys
import zipfile
from importlib.metadata import distribution, distributions

import pytest
from packaging.requirements import Requirement

from pfdf import __version__
from tests.support.checkout import copy_checkout


def run(*command, cwd=None):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def link_dependencies(package, extra, folder, seen):
    for needed in map(Requirement, package.requires or ()):
        if not needed.marker or needed.marker.evaluate({"extra": extra}):
            found = distribution(needed.name)
            for top in {file.parts[0] for file in found.files} - {"..", *(each.name for each in folder.iterdir())}:
                (folder / top).symlink_to(found.locate_file(top))
            for each in {"", *needed.extras} - {done for name, done in seen if name == found.name}:
                seen.add((found.name, each))
                link_dependencies(found, each, folder, seen)


@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.long
def test_an_installed_pfdf_does_the_main_job(tmp_path, start, smf, source):
    checkout = copy_checkout(tmp_path / "checkout")
    if source == "wheel":
        run(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, checkout)
        (requirement,) = tmp_path.glob("*.whl")
        with zipfile.ZipFile(requirement) as wheel:
            assert {name.split("/")[0] for name in wheel.namelist() if "dist-info" not in name} == {"pfdf"}
            assert "pfdf/py.typed" in wheel.namelist()
    else:
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.com"]
        for arguments in (["init"], ["add", "."], [*identity, "commit", "-m", "All"]):
            run("git", *arguments, cwd=checkout)
        requirement = f"git+{checkout.as_uri()}"
    site = tmp_path / "site"
    options = ["--no-deps", "--no-index", "--no-build-isolation", "--target", site]
    run(sys.executable, "-m", "pip", "install", *options, requirement)
    checkout.rename(tmp_path / "gone")
    assert next(distributions(path=[str(site)])).version == __version__

    # -S leaves out this environment. Of its packages, only those that pfdf declares come through the path.
    (declared := tmp_path / "declared").mkdir()
    link_dependencies(next(distributions(path=[str(site)])), "", declared, set())
    path = os.pathsep.join([str(site), str(declared)])
    server = start(command=["env", f"PYTHONPATH={path}", sys.executable, "-S", site / "bin" / "pfdf", "serve"])
    server.subscribe(smf.uri)
    key, _ = server.add()
    assert smf.wait().body == [server.fetch(key)]
    assert server.get("/docs/").ok
