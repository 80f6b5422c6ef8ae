import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def copy_checkout(target):
    leftovers = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "dist", "tests")
    return shutil.copytree(ROOT, target, symlinks=True, ignore=leftovers)


def type_check(checkout):
    """Run mypy as `make test` does. It starts from the project's cache, so it checks only what a change can affect."""
    if (ROOT / ".mypy_cache").exists() and not (checkout / ".mypy_cache").exists():
        shutil.copytree(ROOT / ".mypy_cache", checkout / ".mypy_cache")
    return subprocess.run([sys.executable, "-m", "mypy"], cwd=checkout, capture_output=True, text=True)


def regenerate(checkout, *arguments):
    command = [sys.executable, "-m", "pfdf.openapi.regenerate", *arguments]
    return subprocess.run(command, cwd=checkout, capture_output=True, text=True)
