"""The `dnaspde` group of subcommands. The docstring of a command is its --help text."""

import click

import dnaspde
from dnaspde.cli.check import check
from dnaspde.cli.compare import compare
from dnaspde.cli.fit import fit
from dnaspde.cli.info import info
from dnaspde.cli.krige import krige
from dnaspde.cli.sample import sample


@click.group(
    commands=[sample, fit, krige, check, compare, info],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(dnaspde.__version__, message="dnaspde %(version)s")
def commands() -> None:
    """Matérn Gaussian random fields, with the right covariance up to the boundary.

    \b
    Example:
      dnaspde sample box:64x64 --nu 1 --length 0.2 -n 10 -o fields.xdmf --plot fields.png
    """
