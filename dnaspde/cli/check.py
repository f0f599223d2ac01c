"""The command `dnaspde check`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING

import click
import numpy as np

import dnaspde
from dnaspde.cli.job import checked_world_comm
from dnaspde.cli.options import ProblemFlags, problem_options
from dnaspde.cli.problem import Problem, output_layout, print_summary
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import Comm, collective_errors
from dnaspde.core.parallel.ensembles import Ensembles

if TYPE_CHECKING:
    from dnaspde.core.accuracy import Check
    from dnaspde.fem.field import MeshField
    from dnaspde.grid.field import GridField


@click.command()
@problem_options
@click.option("--probes", type=click.IntRange(1), help="Columns to compute on a mesh.")
@click.option("--plot", type=Path, help="A picture of the variance, and of the covariance.")
@click.option("--overwrite", is_flag=True, help="Replace a picture that exists.")
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
def check(
    problem_flags: ProblemFlags,
    probes: int | None,
    plot: Path | None,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Compare the sampler's exact covariance on DOMAIN with the model's.

    It probes the places where the error is likely to be worst, so it gives no upper bound.

    \b
    Example:
      dnaspde check meshes/ship.geo --nu 1 --length 0.2 --method neumann --plot check.png
    """
    problem = Problem(problem_flags)
    job = Ensembles(checked_world_comm(), 1, alone=problem.on_grid)
    with collective_errors(job.world):
        if plot and job.world.rank == 0:
            from dnaspde.plots.fields import check_picture  # Matplotlib is slow to load

            check_picture(plot, overwrite)

    field = problem.build_field(job.comm)
    result = field.check() if isinstance(field, dnaspde.GridField) else field.check(probes)
    if as_json:
        click.echo(json.dumps(problem.record(field) | result.record(), indent=1))
    else:
        print_summary(problem.summary(field) | result.lines())
    if plot:
        _plot(plot, field, result, job.world)


def _plot(path: Path, field: GridField | MeshField, result: Check, world: Comm) -> None:
    """Gather the variance on rank 0, and plot it there beside the probed covariances."""
    layout = output_layout(field)
    owned_variance = field.dofs.unwrap("variance", field.variance())
    variance_by_rank = messages.gather(field.comm, owned_variance[np.newaxis])
    with collective_errors(world):
        if world.rank == 0:
            from dnaspde.plots.fields import plot_check

            assert layout is not None and variance_by_rank is not None
            relative_variance = layout.arrange(variance_by_rank)[0] / field.model.variance
            title = f"{field.model}, {field.method}: error {result.max_error:.2g}"
            plot_check(path, layout, relative_variance, result, field.model, title)
