"""This checkout beside earlier commits, on 10,000 applications of 10 PFDs."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from statistics import median

from benchmarks.rig import ROOT
from benchmarks.writers import put_rate
from tests.support.server import children

SIZE = 10_000
ROUNDS_FACTOR = 3  # A difference of a few percent takes more rounds to show than the other suites have.
THIS = "this checkout"
FETCH_ONE = "Fetch of one application"
FETCH_MANY = "Fetch of 50 applications"
PUTS = "changing PUTs from 16 writers"

# The least share of another commit's rate that this checkout must reach. Below the usual one, a slowdown is no noise.
USUAL_TARGET = 0.9
TARGETS = {("e0c081e", FETCH_ONE): 1, ("e0c081e", FETCH_MANY): 1, ("ccd0d88", PUTS): 2}
TARGETS |= {("a74d711", FETCH_ONE): 0.95, ("a74d711", FETCH_MANY): 0.95, ("a74d711", PUTS): 0.85}


def run(rig, commits):
    servers = {THIS: rig.server(SIZE)}
    for commit in commits:
        servers[commit] = rig.server(SIZE, serve=[install(commit), "serve"])

    loads = {
        FETCH_ONE: lambda server: partial(rig.rate, rig.fetches(server.url, SIZE)),
        FETCH_MANY: lambda server: partial(rig.rate, rig.fetches(server.url, SIZE, each=50)),
        PUTS: lambda server: partial(put_rate, server, SIZE),
    }
    for load_name, prepare in loads.items():
        measures = {name: prepare(server) for name, server in servers.items()}
        for measure in measures.values():
            measure()  # Every server starts with warm caches.
        compare(rig, load_name, servers, measures)


def compare(rig, load_name, servers, measures):
    """Put one load on each server in turn, round after round. Show the rates and the processor time for a request."""
    processor_times = {name: [] for name in servers}

    def measure_with_processor_time(name):
        used_before = processor_seconds(servers[name].process.pid)
        rate = measures[name]()
        used = processor_seconds(servers[name].process.pid) - used_before
        processor_times[name].append(used / rate.request_count)
        return rate

    timed_measures = {name: partial(measure_with_processor_time, name) for name in servers}
    rates = rig.medians(timed_measures, rounds=ROUNDS_FACTOR * rig.rounds, backwards_too=True)
    print(f"  {load_name}")
    for name in servers:
        rig.show(f"  {name}", rates[name], "requests/s")
        rig.show("    processor time for each, the store's included", 1e6 * median(processor_times[name]), "µs")
    for commit in list(servers)[1:]:
        target = TARGETS.get((commit, load_name), USUAL_TARGET)
        rig.compare(f"  rate, {THIS} / {commit}", rates, THIS, commit, at_least=target)
        ratios = [ours / theirs for ours, theirs in zip(processor_times[THIS], processor_times[commit], strict=True)]
        rig.show(f"  processor time, {THIS} / {commit}", median(ratios), "")


def processor_seconds(pid):
    """The processor time that a process and all its living descendants have used so far."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    user_ticks = int(fields[11])
    kernel_ticks = int(fields[12])
    return (user_ticks + kernel_ticks) / os.sysconf("SC_CLK_TCK") + sum(map(processor_seconds, children(pid)))


def short_id(commit):
    """The first seven digits of a commit's id, from any name that git knows. None if there is no such commit."""
    command = ["git", "rev-parse", "--verify", "--quiet", "--end-of-options", f"{commit}^{{commit}}"]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False).stdout[:7] or None


def install(commit):
    """Install a commit with the versions that it pins, and return its `pfdf` command. It is kept for later runs."""
    folder = ROOT / ".venv" / "beside" / commit
    if not (folder / ".venv" / ".runtime").exists():  # The Makefile's last step makes this file.
        print(f"  Installing {commit} in {folder.relative_to(ROOT)}", flush=True)
        folder.mkdir(parents=True, exist_ok=True)
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        subprocess.run(["make", "--silent", "install", f"PYTHON={sys.executable}"], cwd=folder, check=True)
    return str(folder / ".venv" / "bin" / "pfdf")
