"""The commands say how they read a list, and can be told otherwise."""

import json

from tests.integration.test_command_options import invoke
from tests.support.server import unique


def test_the_plan_names_the_format_and_the_option_overrides_it(server, tmp_path):
    file = tmp_path / f"{unique('video')}.txt"
    file.write_text(".a.example\nb.example\n")
    arguments = [file, "--af", unique("af"), "--url", server.url]

    guessed = invoke("diff", *arguments).stdout
    assert guessed.startswith(f"{file}: read as a Surge domain set (--list-format surge)\n")
    assert r"(^|\.)a\.example$" in guessed
    assert json.loads(invoke("diff", *arguments, "--json").stdout)["listFormats"] == {str(file): "surge"}

    plain = invoke("diff", *arguments, "--list-format", "plain").stdout
    assert "read as" not in plain
    assert "*.a.example" in plain

    assert "read as a Clash" in invoke("apply", *arguments, "--list-format", "clash", "--yes").stdout
    assert invoke("diff", *arguments, "--list-format", "clash").exit_code == 0
    assert invoke("diff", *arguments).exit_code == 1


def test_check_takes_the_option(tmp_path):
    (tmp_path / "whole.txt").write_text("a.example\n")
    (tmp_path / "part.txt").write_text("www.a.example\n")
    assert invoke("check", tmp_path).exit_code == 1
    assert invoke("check", tmp_path, "--list-format", "surge").exit_code == 0


def test_the_plan_says_that_bare_names_include_their_subdomains(server, tmp_path):
    file = tmp_path / f"{unique('video')}.list"
    file.write_text("a.example\n")
    arguments = [file, "--af", unique("af"), "--url", server.url]
    assert f"note: {file}:1: bare names include their subdomains" in invoke("diff", *arguments).output
    assert "bare names" not in invoke("diff", *arguments, "--list-format", "plain").output
