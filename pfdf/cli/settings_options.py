"""The options that stand for settings. `serve` shares them with the commands that work directly on the store."""

import os
from collections.abc import Mapping

import click

FlagValue = str | bool | None
"""What click passes for such an option. It is None or False if the option was not given."""

config_option = click.option("--config", metavar="FILE", help="Read settings from this TOML file.")
data_dir_option = click.option(
    "--data-dir", metavar="DIR", help="The embedded store's folder.  [default: the user's data folder]"
)


def put_flags_in_environment(flags: Mapping[str, FlagValue]) -> None:
    """Set the environment variable of each option that was given: PFDF_DATA_DIR for --data-dir, and so on.

    That way an option wins over the settings file, and reaches the processes that gunicorn starts.
    """
    for name, value in flags.items():
        if value:
            os.environ[f"PFDF_{name.upper()}"] = str(value)
