"""The list of commands that a group's --help shows."""

import re

import pytest
from click.testing import CliRunner

from pfdf.cli import pfdf


@pytest.mark.parametrize(("arguments", "group"), [([], pfdf), (["udr"], pfdf.commands["udr"])], ids=["pfdf", "udr"])
def test_each_command_has_one_whole_sentence_on_a_terminal_of_80_columns(arguments, group):
    # On a real terminal, click leaves two columns free.
    help_text = CliRunner().invoke(pfdf, [*arguments, "--help"], terminal_width=78).output
    lines = help_text.partition("\nCommands:\n")[2].splitlines()
    sentences = dict(line.split(maxsplit=1) for line in lines)

    assert sentences.keys() == group.commands.keys()
    for name, sentence in sentences.items():
        assert re.fullmatch(r"[A-Z][^.]+\.", sentence), f"{name}: {sentence}"
        assert sentence == group.commands[name].help.splitlines()[0]
