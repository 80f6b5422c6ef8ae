"""The operator's commands, on the real domain lists and on ten times as many."""

import random
import re
import statistics
import subprocess
import time
from functools import partial
from urllib.parse import quote

from tests.support.official import missing, reference_folder
from tests.support.server import PFDF, SMF, environment, eventually


def run(rig):
    if line := missing("PFDF_DOMAIN_LISTS"):
        return print(f"  Skipped: {line}")
    real = reference_folder("PFDF_DOMAIN_LISTS")
    small, large = (measure(rig, folder) for folder in (real, tenfold(real, rig.path())))
    for name in ("apply", "apply again", "check of the files"):
        rig.judge(f"{name}: ten times the catalogue / the real one", large[name] / small[name], at_most=12)
    for name, times in (("the real catalogue", small), ("ten times it", large)):
        rig.compare(f"one match / one Fetch through Connexion, {name}", times, "one match", "one Fetch", at_most=5)
    return None


def tenfold(real, folder):
    """Each copy has names of its own, so the copies overlap one another no more than strangers do."""
    folder.mkdir()
    for file in real.iterdir():
        text = file.read_text("utf-8")
        (folder / file.name).write_text(text, "utf-8")
        for copy in "abcdefghi":
            renamed = re.sub(r"(?m)^(include:[^\s#]+)", rf"\1-copy{copy}", text)
            renamed = re.sub(r"(?m)^(regexp:\S+)\$", rf"\1\\.copy{copy}$", renamed)
            renamed = re.sub(r"(?m)^((?:full:|domain:)?[\w.-]+)(?=\s|#|$)", rf"\1.copy{copy}", renamed)
            (folder / f"{file.name}-copy{copy}").write_text(renamed, "utf-8")
    return folder


def measure(rig, folder):
    hosts = [
        host for file in sorted(folder.iterdir()) for host in re.findall(r"(?m)^[\w.-]+$", file.read_text("utf-8"))
    ]
    chance, servers = random.Random(1), []

    def command(*arguments):
        began, variables = time.monotonic(), environment(url=servers[-1].url)
        done = subprocess.run([*PFDF, *map(str, arguments)], env=variables, capture_output=True, text=True)
        assert done.returncode == (arguments[0] == "check"), done.stderr
        return time.monotonic() - began

    def first_apply():
        """Into an empty store."""
        if servers:
            servers[-1].stop()
        servers.append(rig.server(fast_fetch=False))
        return command("apply", folder, "--af", "lists", "--yes")

    def match_url():
        return f"{servers[-1].url}/pfdf-admin/v1/match?target={quote(f'https://www.{chance.choice(hosts)}/', '')}"

    def first_match():
        began = time.monotonic()
        eventually(lambda: servers[-1].get(match_url()).ok, 120)
        return time.monotonic() - began

    def mean(url):
        return statistics.mean(rig.latency("GET", url()) for _ in range(200))

    times = rig.medians(
        {
            "apply": first_apply,
            "apply again": partial(command, "apply", folder, "--af", "lists", "--yes"),
            "check of the files": partial(command, "check", folder),
            "the first match, which builds the index": first_match,
            "one match": partial(mean, match_url),
            "one Fetch": partial(mean, lambda: f"{servers[-1].url}{SMF}/applications/zoom"),
        },
        rounds=3,
    )
    servers[-1].stop()
    for name, seconds in times.items():
        rig.show(f"{len(list(folder.iterdir())):,} applications: {name}", seconds * 1000, "ms")
    return times
