"""The version, as the command and a running node tell it."""

import json
import re

import pytest

from pfdf import __version__
from tests.support.listener import Listener
from tests.support.server import run_pfdf


def shown_version(url):
    done = run_pfdf("status", url=url)
    assert done.returncode == 0, done.stderr
    return re.search(r"(?m)^Version +(.*)", done.stdout)[1]


def test_the_command_and_the_node_tell_the_version_in_the_source(server):
    assert run_pfdf("--version").stdout == f"pfdf, version {__version__}\n"
    assert json.loads(run_pfdf("status", "--json", url=server.url).stdout)["version"] == __version__
    assert shown_version(server.url) == __version__


@pytest.mark.parametrize(("sent", "shown"), [({"version": "7.8.9"}, "7.8.9"), ({}, "older than 1.0.0")])
def test_status_shows_the_nodes_version_and_not_the_commands(server, sent, shown):
    status = server.status()
    del status["version"]
    with Listener(lambda _: (200, status | sent)) as other_node:
        assert shown_version(other_node.url) == shown
