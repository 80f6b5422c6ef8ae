"""`pfdf serve`."""

import os
import sys

import click

config_option = click.option("--config", metavar="FILE", help="A TOML file of settings.")
data_dir_option = click.option(
    "--data-dir", metavar="DIR", help="The embedded store's folder.  [default: the user's data folder]"
)


def export_flags(flags: dict[str, str | bool | None]) -> None:
    """A flag is its setting's environment variable, so it wins over the file and reaches gunicorn."""
    os.environ.update({f"PFDF_{name.upper()}": str(value) for name, value in flags.items() if value})


@click.command()
@click.option("--bind", metavar="HOST:PORT", help="Where to listen.  [default: 127.0.0.1:8080]")
@click.option("--workers", metavar="N", help="Worker processes.  [default: 2]")
@data_dir_option
@click.option("--specs", metavar="DIR", help="Serve the release whose OpenAPI files are in this folder.")
@click.option("--insecure", is_flag=True, help="Listen beyond loopback even with an API that has no guard.")
@click.option("--log-format", metavar="text|json", help="How log lines are written.  [default: text]")
@config_option
def serve(**flags: str | bool | None) -> None:
    """Run the PFDF in the foreground.

    \b
    Examples:
      pfdf serve
      pfdf serve --bind 127.0.0.1:9000 --workers 4 --data-dir ./data
      PFDF_REDIS_URL=redis://127.0.0.1:6379 pfdf serve --config pfdf.toml
    """
    from gunicorn.app.wsgiapp import run

    export_flags(flags)
    sys.argv = ["pfdf", "--config", "python:pfdf.gunicorn_conf"]
    run("pfdf serve")
