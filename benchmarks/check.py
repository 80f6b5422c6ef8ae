"""`pfdf check` of files beside `pfdf apply` of the same files into an empty store."""

import json
import subprocess
import time
from functools import partial

from benchmarks.rig import sample
from tests.support.official import missing, reference_folder
from tests.support.server import PFDF, application, environment, pfd, transaction


def run(rig):
    catalogues = {
        f"{count:,} applications behind one CDN": (written(rig, behind_a_cdn(count)), 3) for count in (200, 1000)
    }
    if line := missing("PFDF_DOMAIN_LISTS") or missing("PFDF_SAMPLES"):
        print(f"  Real catalogues are skipped: {line}")
    else:
        catalogues["the domain lists"] = reference_folder("PFDF_DOMAIN_LISTS"), 3
        catalogues["Azure's tags"] = written(rig, azure_tags()), 3
    catalogues["100,000 applications"] = written(rig, list(map(sample, range(100_000)))), 1
    for name, (folder, rounds) in catalogues.items():
        times = rig.medians({"apply": partial(apply, rig, folder), "check": partial(command, "check", folder)}, rounds)
        for each, seconds in times.items():
            rig.show(f"{name}: {each}", seconds, "s")
        rig.compare(f"{name}: check / apply", times, "check", "apply", at_most=3)


def behind_a_cdn(count):
    """Each has names of its own, at the same ten addresses."""

    def pfds(number):
        for at in range(10):
            flow = f"permit out ip from 192.0.2.{at} 443 to assigned"
            yield pfd(f"p{at}", domainNames=[f"s{at}.app{number}.example.com"], flowDescriptions=[flow])

    return [application(f"app{number}", *pfds(number)) for number in range(count)]


def azure_tags():
    published = json.loads(
        (reference_folder("PFDF_SAMPLES") / "providers" / "microsoft-azure-ip-ranges.json").read_bytes()
    )
    prefixes = {tag["name"]: tag["properties"]["addressPrefixes"] for tag in published["values"]}
    rules = {name: [f"permit out ip from {each} to assigned" for each in its] for name, its in prefixes.items() if its}
    return [application(name, pfd(flowDescriptions=its)) for name, its in rules.items()]


def written(rig, applications):
    (folder := rig.path()).mkdir()
    for at in range(0, len(applications), 1000):
        (folder / f"{at}.json").write_text(json.dumps(transaction(*applications[at : at + 1000])))
    return folder


def command(*arguments, **settings):
    began = time.monotonic()
    done = subprocess.run([*PFDF, *map(str, arguments)], env=environment(**settings), capture_output=True, text=True)
    assert done.returncode in (0, int(arguments[0] == "check")), done.stderr
    return time.monotonic() - began


def apply(rig, folder):
    server = rig.server()
    seconds = command("apply", folder, "--af", "af", "--yes", url=server.url)
    server.stop()
    return seconds
