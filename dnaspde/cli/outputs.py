"""The flags that say where a command's fields go, and the picture of them."""

from pathlib import Path

import click

from dnaspde.cli.job import advising_strangers
from dnaspde.cli.options import Callback
from dnaspde.core.parallel.collectives import Comm, collective_errors
from dnaspde.runs.run import Picture

OUTPUT_HELP = "An .xdmf, .npz, .vtu, .csv or .inp file, or a copy of a .msh or Exodus mesh."


def output_options(command: Callback) -> Callback:
    """Add --into-mesh, --plot and --overwrite to a command."""
    options = [
        click.option("--into-mesh", is_flag=True, help="Make a .vtu a copy of the mesh's file."),
        click.option("--plot", type=Path, help="A picture, such as a .png file."),
        click.option("--overwrite", is_flag=True, help="Replace files that exist."),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def check_plot(
    world: Comm, path: Path | None, overwrite: bool, resumed: tuple[Path, str] | None = None
) -> None:
    """Check on rank 0 that a picture may be written. Collective.

    `resumed` is the output and the package version of a run, whose own picture may be replaced.
    """
    with collective_errors(world), advising_strangers():
        if path and world.rank == 0:
            from dnaspde.plots.saving import check_picture, is_picture_of  # slow to load

            if resumed and not is_picture_of(path, *resumed):
                raise ValueError(f"{path} exists, and is not this run's. Choose another name.")
            check_picture(path, overwrite or resumed is not None)


def write_plot(
    world: Comm,
    path: Path | None,
    picture: Picture | None,
    title: str,
    output: Path,
) -> None:
    """Draw on rank 0 the fields that it has. `output` is the file that holds them. Collective."""
    with collective_errors(world):
        if path and picture:
            from dnaspde.plots.fields import draw_fields
            from dnaspde.plots.saving import save_figure

            save_figure(draw_fields(picture.layout, picture.fields, title), path, output)
