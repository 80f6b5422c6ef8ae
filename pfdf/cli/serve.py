"""`pfdf serve`, which runs the PFDF under gunicorn."""

import sys

import click

from pfdf.cli.settings_options import FlagValue, config_option, data_dir_option, put_flags_in_environment
from pfdf.system.interrupts import let_ctrl_c_kill


@click.command()
@click.option("--bind", metavar="HOST:PORT", help="The address to listen on.  [default: 127.0.0.1:8080]")
@click.option("--workers", metavar="N", help="The number of worker processes.  [default: 2]")
@data_dir_option
@click.option("--specs", metavar="DIR", help="Serve the 3GPP release whose OpenAPI files are in this folder.")
@click.option(
    "--insecure", is_flag=True, help="Allow listening beyond loopback even if an API requires no authentication."
)
@click.option("--log-format", metavar="text|json", help="The format of log lines.  [default: text]")
@config_option
def serve(**flags: FlagValue) -> None:
    """Run the PFDF in the foreground.

    \b
    Examples:
      pfdf serve
      pfdf serve --bind 127.0.0.1:9000 --workers 4 --data-dir ./data
      PFDF_REDIS_URL=redis://127.0.0.1:6379 pfdf serve --config pfdf.toml
    """
    let_ctrl_c_kill()  # gunicorn takes the signal over once the node has started.
    from gunicorn.app.wsgiapp import run as run_gunicorn

    put_flags_in_environment(flags)
    # gunicorn reads its own arguments from here. The module that they name loads the settings and the application.
    sys.argv = ["pfdf", "--config", "python:pfdf.gunicorn_conf"]
    run_gunicorn("pfdf serve")
