"""The options by which commands reach a PFDF."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from pfdf.client.remote import Remote


def remote_options(token_variable: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Gives the command one argument, `remote`."""
    file = click.Path(exists=True, dir_okay=False, path_type=Path)
    option = functools.partial(click.option, show_envvar=True)
    options = [
        option(
            "--url", envvar="PFDF_URL", default="http://127.0.0.1:8080", show_default=True, help="Where the PFDF is."
        ),
        option("--token", envvar=token_variable, help="The bearer token, if one is needed."),
        option("--ca", envvar="PFDF_CLIENT_CA", type=file, help="The CA of the PFDF's certificate."),
        option("--cert", envvar="PFDF_CLIENT_CERT", type=file, help="Our certificate, for mutual TLS."),
        option("--key", envvar="PFDF_CLIENT_KEY", type=file, help="Its key."),
    ]

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def with_remote(**arguments: Any) -> None:
            remote = Remote(*(arguments.pop(name) for name in ("url", "token", "ca", "cert", "key")))
            command(remote=remote, **arguments)

        return functools.reduce(lambda function, each: each(function), reversed(options), with_remote)

    return decorate
