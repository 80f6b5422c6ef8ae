"""What users expect of any command: `-` for a standard stream, words in any letter case, and a quiet Ctrl-C."""

import json
import signal
import subprocess
import sys

import click
import pytest

from pfdf.cli import pfdf
from pfdf.settings import load_settings
from tests.support.checkout import ROOT
from tests.support.forked import Forked
from tests.support.server import application, environment, pfd, run_pfdf, unique

# Runs `pfdf`, and presses Ctrl-C when the module in the first argument is imported. The second says where that lands.
INTERRUPTED = """
import runpy, signal, sys

def press(*_):
    signal.raise_signal(signal.SIGINT)

class Finalizer:
    __del__ = press

def in_a_wrapper():
    try:
        press()
    except BaseException as error:
        raise ImportError("initialization failed") from error

module, place = sys.argv.pop(1), globals()[sys.argv.pop(1)]
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.addaudithook(lambda event, arguments: event == "import" and arguments[0] == module and place())
runpy.run_module("pfdf", run_name="__main__")
"""


@pytest.fixture
def piped(tmp_path):
    """Runs a command in an empty folder with these bytes as its input. Gives its status, output and messages."""

    def run(*arguments, given=b"", **settings):
        streams = [tmp_path / unique(name) for name in ("stdin", "stdout", "stderr")]
        streams[0].write_bytes(given)
        status = Forked(list(map(str, arguments)), environment(**settings), tmp_path, *streams).wait(200)
        return status, streams[1].read_bytes(), streams[2].read_text()

    return run


def test_a_backup_goes_through_standard_output_and_input(piped, store, tmp_path):
    old_backup = (ROOT / "tests/fixtures/format-1.jsonl").read_bytes()
    status, counts, _ = piped("restore", "-", "--json", given=old_backup, redis_url=store.url)
    assert status == 0
    status, backup, summary = piped("backup", "-", "--json", redis_url=store.url)
    assert (status, json.loads(summary)["applications"]) == (0, json.loads(counts)["applications"])
    assert not (tmp_path / "-").exists()

    status, _, message = piped("restore", "-", given=backup, redis_url=store.url)
    assert (status, "--yes" in message) == (2, True)
    assert piped("restore", "-", "--yes", given=backup, redis_url=store.url)[0] == 0
    status, _, message = piped("restore", "-", "--yes", given=backup[:-20], redis_url=store.url)
    assert (status, "standard input is" in message) == (2, True)
    assert piped("backup", "./-", redis_url=store.url)[0] == 0
    assert (tmp_path / "-").exists()


@pytest.mark.parametrize("file_format", ["YAML", "json", "Csv", "xlsx"])
def test_an_export_can_be_piped_into_diff(piped, server, file_format):
    af = unique("af")
    server.provision(application(unique(), pfd()), af=af)
    remote = ["--url", server.url, "--af", af]
    _, exported, _ = piped("export", "-", "--format", file_format, *remote)
    status, _, message = piped("diff", "-", "--prune", *remote, given=exported)
    assert status == 0, message


@pytest.mark.parametrize("given", [b"", b"a.example\nb.example\n", b"payload:\n  - DOMAIN,a.example\n", b"a: [\n"])
def test_input_that_names_no_application_is_refused(piped, given):
    status, _, message = piped("check", "-", given=given)
    assert (status, "standard input" in message, "/" in message) == (2, True, False)


def test_a_capture_and_the_settings_can_come_from_standard_input(piped):
    capture = ROOT / "examples/phone.pcap"
    options = ["--catalogue", ROOT / "examples/catalogue", "--json"]
    assert piped("classify", "-", *options, given=capture.read_bytes()) == piped("classify", capture, *options)
    assert "only one" in piped("classify", "-", "--catalogue", "-")[2]
    assert "no setting named colour" in piped("backup", "file", "--config", "-", given=b"colour = 1")[2]


def test_settings_take_their_words_in_any_letter_case(monkeypatch):
    words = {"LOG_LEVEL": "INFO", "LOG_FORMAT": "Json", "NOTIFY_MODE": "PUSH", "FACES": "AF,Smf"}
    for name, word in words.items():
        monkeypatch.setenv(f"PFDF_{name}", word)
    settings = load_settings()
    assert (settings.log_level, settings.log_format, settings.notify_mode) == ("info", "json", "push")
    assert settings.faces == ["af", "smf"]


def test_options_take_their_words_in_any_letter_case():
    for command in (*pfdf.commands.values(), *pfdf.commands["udr"].commands.values()):
        for option in command.params:
            assert not (isinstance(option.type, click.Choice) and option.type.case_sensitive), option
    assert run_pfdf("check", ROOT / "examples/catalogue", "--ignore", "OVERLAP").returncode == 0


@pytest.mark.parametrize(
    ("name", "module", "place"),
    [
        ("backup", "click", "press"),
        ("backup", "redis", "press"),
        ("backup", "redis", "Finalizer"),
        ("backup", "redis", "in_a_wrapper"),
        ("serve", "pfdf.asgi.adapter", "in_a_wrapper"),
    ],
)
def test_ctrl_c_during_the_start_ends_a_command_without_a_traceback(name, module, place):
    arguments = ["file"] if name == "backup" else []
    command = [sys.executable, "-c", INTERRUPTED, module, place, name, *arguments, "--config", "missing.toml"]
    done = subprocess.run(command, env=environment(), capture_output=True, text=True, timeout=60, check=False)
    assert done.stderr.strip() in ("", "Aborted!")
    assert done.returncode in (1, -signal.SIGINT)
