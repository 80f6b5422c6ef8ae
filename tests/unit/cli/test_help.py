"""What the commands say about themselves."""

from pfdf.cli import pfdf


def test_every_command_has_examples_and_json():
    for name, command in (pfdf.commands | pfdf.commands["udr"].commands).items():
        assert name == "udr" or "Examples:" in command.help
        assert name in ("udr", "serve") or any("--json" in option.opts for option in command.params)
