"""`make bench`: measures pfdf against its targets. Exits with 1 if one is missed. See docs/performance.md."""

import argparse
import os
import shutil
import sys
import tempfile
from importlib import import_module
from pathlib import Path

SUITES = ["fetch", "pull", "delivery", "fleet", "backlogs", "memory", "scale", "faults", "tools", "check", "waits"]
SUITES += ["console", "classify", "packets"]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("suites", nargs="*", help=f"of {', '.join(SUITES)}; all by default, but none with --beside")
parser.add_argument(
    "--beside",
    action="append",
    default=[],
    metavar="COMMIT",
    help="install this commit and compare with it; repeatable",
)
parser.add_argument("--rounds", type=int, default=7, help="of which the median counts; the slow suites always have 3")
options = parser.parse_args()
if set(options.suites) - set(SUITES):
    parser.error(f"the suites are {', '.join(SUITES)}")
os.environ["PATH"] += os.pathsep + "/usr/sbin"
if not all(map(shutil.which, ("h2load", "nghttpd", "taskset"))) or len(os.sched_getaffinity(0)) < 2:
    sys.exit("This needs Linux, two cores, and Debian's nghttp2-client and nghttp2-server.")

rigs = import_module("benchmarks.rig")
beside = import_module("benchmarks.beside")
commits = [beside.short_id(name) or parser.error(f"git knows no commit {name}") for name in options.beside]
os.sched_setaffinity(0, {rigs.LOAD_CORE})


def run_suite(suite, *arguments):
    """Run a suite on servers of its own, and return how many of its targets were missed."""
    print(f"\n{suite.__doc__}", flush=True)
    with tempfile.TemporaryDirectory() as folder, rigs.Rig(Path(folder), options.rounds) as rig:
        suite.run(rig, *arguments)
    return rig.misses


misses = run_suite(beside, list(dict.fromkeys(commits))) if commits else 0
for name in options.suites or ([] if commits else SUITES):
    misses += run_suite(import_module(f"benchmarks.{name}"))
print(f"\nTargets missed: {misses}")
sys.exit(bool(misses))
