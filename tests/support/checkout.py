import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def copy_checkout(target):
    leftovers = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "dist", "tests")
    return shutil.copytree(ROOT, target, symlinks=True, ignore=leftovers)


def regenerate(checkout, *arguments):
    command = [sys.executable, "-m", "pfdf.openapi.regenerate", *arguments]
    return subprocess.run(command, cwd=checkout, capture_output=True, text=True)
