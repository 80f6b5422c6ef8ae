"""Lets `python -m pfdf` run the `pfdf` command."""

from pfdf.cli import main

main()
