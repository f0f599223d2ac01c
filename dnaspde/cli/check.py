"""The command `dnaspde check`."""

import json
from pathlib import Path

import click
import numpy as np

from dnaspde.cli.job import checked_world_comm
from dnaspde.cli.observations import CRS_OPTION, MISSING_OPTION, DataFlags
from dnaspde.cli.options import ProblemFlags, problem_options
from dnaspde.cli.outputs import check_plot
from dnaspde.cli.problem import AnyField, Problem, print_summary
from dnaspde.core.accuracy import Check
from dnaspde.core.parallel.collectives import Comm, collective_errors
from dnaspde.core.parallel.ensembles import Ensembles
from dnaspde.files.writers.layout import Layout
from dnaspde.runs.layouts import require_room_for_picture
from dnaspde.runs.progress import showing_stages


@click.command()
@problem_options
@MISSING_OPTION
@CRS_OPTION
@click.option("--probes", type=click.IntRange(1), help="Columns of the covariance to compute.")
@click.option("--plot", type=Path, help="A picture of the variance, and of the covariance.")
@click.option("--overwrite", is_flag=True, help="Replace a picture that exists.")
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
def check(
    problem_flags: ProblemFlags,
    missing: tuple[str, ...],
    crs: str | None,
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
    data_flags = DataFlags(
        observations=None, trend=None, value=None, noise=None, missing=missing, crs=crs
    )
    problem = Problem(problem_flags, data_flags)
    job = Ensembles(checked_world_comm(), 1, alone=problem.is_serial)
    check_plot(job.world, plot, overwrite)
    with showing_stages(job.world):
        problem.build_domain(job.comm)
        layout = problem.layout() if plot else None
        if layout:
            require_room_for_picture(job.world, layout)
        field = problem.build_field()
        result = field.check(probes)
    if as_json:
        click.echo(json.dumps(problem.record(field) | result.record(), indent=1))
    else:
        print_summary(problem.summary(field) | result.lines())
    if plot and layout:
        _plot(plot, layout, field, result, job.world)


def _plot(path: Path, part: Layout, field: AnyField, result: Check, world: Comm) -> None:
    """Gather the variance on rank 0, and plot it there beside the probed covariances."""
    owned_variance = field.dofs.unwrap("variance", field.variance())
    layout = part.gathered()
    variance = part.gathered_values(owned_variance[np.newaxis])
    with collective_errors(world):
        if world.rank == 0:
            from dnaspde.plots.fields import plot_check

            assert layout is not None and variance is not None
            relative_variance = variance[0] / field.model.variance
            title = f"{field.model}, {field.method}: error {result.max_error:.2g}"
            plot_check(path, layout, relative_variance, result, field.terms, title)
