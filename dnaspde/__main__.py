"""Runs the command line as `python -m dnaspde`."""

from dnaspde.cli import main

main()
