"""The `dnaspde` group of subcommands, and `convert`. A command's docstring is its --help text."""

from pathlib import Path

import click

import dnaspde
from dnaspde.cli.check import check
from dnaspde.cli.compare import compare
from dnaspde.cli.fit import fit
from dnaspde.cli.info import info
from dnaspde.cli.job import advising_strangers, checked_world_comm
from dnaspde.cli.krige import krige
from dnaspde.cli.problem import print_summary
from dnaspde.cli.sample import sample
from dnaspde.core.parallel.collectives import collective_errors

MAX_LINE = 200  # characters of a list of groups


@click.command()
@click.argument("mesh", type=Path)
@click.argument("output", type=Path)
@click.option("--cell-size", type=float, help="Largest cell size for a .geo file.")
@click.option("--overwrite", is_flag=True, help="Replace files that exist.")
def convert(mesh: Path, output: Path, cell_size: float | None, overwrite: bool) -> None:
    """Write MESH as OUTPUT, an .xdmf file that all ranks read in slices.

    It keeps the groups and the file's own numbers, and gives the same samples. The arrays go into
    the .h5 file of the same name. One process does the work, so it needs no mpirun.

    \b
    Example:
      dnaspde convert big.msh big.xdmf
    """
    world = checked_world_comm()
    import dnaspde.fenics  # noqa: F401  (which says how to get DOLFINx, if it is missing)
    from dnaspde.files.conversion import convert_mesh

    with collective_errors(world), advising_strangers():
        if world.rank == 0:
            converted = convert_mesh(mesh, output, cell_size, overwrite)
            lines = {
                "mesh": f"{converted.nodes:,} nodes, {converted.cells:,} cells",
                "regions": _listed(converted.regions),
                "groups": _listed(converted.other_groups),
                "wrote": " and ".join(map(str, converted.files)),
            }
            print_summary(lines)


def _listed(names: list[int | str]) -> str:
    text = ", ".join(map(str, names)) or "none"
    return text if len(text) <= MAX_LINE else f"{text[:MAX_LINE]}…"


@click.group(
    commands=[sample, fit, krige, check, compare, convert, info],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(dnaspde.__version__, message="dnaspde %(version)s")
def commands() -> None:
    """Matérn Gaussian random fields, with the right covariance up to the boundary.

    \b
    Example:
      dnaspde sample box:64x64 --nu 1 --length 0.2 -n 10 -o fields.xdmf --plot fields.png
    """
