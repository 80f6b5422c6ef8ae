"""The options that tell a command where a running PFDF is, and how to authenticate to it."""

import functools
from collections.abc import Callable
from pathlib import Path

import click

from pfdf.client.remote import Remote

CommandFunction = Callable[..., None]


def remote_options(token_variable: str) -> Callable[[CommandFunction], CommandFunction]:
    """Make a decorator that adds --url, --token, --ca, --cert and --key. The command gets them as one `remote`.

    `token_variable` names the environment variable that stands in for --token. The admin API has a token of its own.
    """
    existing_file = click.Path(exists=True, dir_okay=False, path_type=Path)
    option = functools.partial(click.option, show_envvar=True)

    def add_options(command: CommandFunction) -> CommandFunction:
        @option("--url", envvar="PFDF_URL", default="http://127.0.0.1:8080", show_default=True, help="The PFDF's URL.")
        @option("--token", envvar=token_variable, help="The bearer token, if the PFDF needs one.")
        @option("--ca", envvar="PFDF_CLIENT_CA", type=existing_file, help="The CA that signed the PFDF's certificate.")
        @option("--cert", envvar="PFDF_CLIENT_CERT", type=existing_file, help="A client certificate, for mutual TLS.")
        @option("--key", envvar="PFDF_CLIENT_KEY", type=existing_file, help="The private key for --cert.")
        @functools.wraps(command)
        def command_with_remote(
            url: str, token: str | None, ca: Path | None, cert: Path | None, key: Path | None, **other_arguments: object
        ) -> None:
            command(remote=Remote(url, token, ca, cert, key), **other_arguments)

        return command_with_remote

    return add_options
