"""dnaspde check."""

import json
from pathlib import Path
from typing import Any

import click

from dnaspde.cli.job import whole_job
from dnaspde.cli.options import Problem, layout_of, print_summary, problem_options
from dnaspde.core.parallel.collectives import collective_errors
from dnaspde.core.parallel.ensembles import Ensembles


@click.command()
@problem_options
@click.option("--probes", type=click.IntRange(1), help="Columns to compute on a mesh.")
@click.option("--plot", type=Path, help="A picture of the variance, and of the covariance.")
@click.option("--overwrite", is_flag=True, help="Replace a picture that exists.")
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
def check(
    probes: int | None, plot: Path | None, overwrite: bool, as_json: bool, **flags: Any
) -> None:
    """Compare the sampler's exact covariance on DOMAIN with the model's.

    It probes the places where the error is likely to be worst, so it gives no upper bound.

    \b
    Example:
      dnaspde check meshes/ship.geo --nu 1 --length 0.2 --method neumann --plot check.png
    """
    problem = Problem(**flags)
    on_grid = problem.place.kind == "grid"
    job = Ensembles(whole_job(), 1, alone=on_grid)
    with collective_errors(job.world):
        if plot and job.world.rank == 0:
            from dnaspde.plots import fields as pictures  # Matplotlib is slow to load

            pictures.check_picture(plot, overwrite)
    field = problem.field(job.comm)
    found = field.check() if on_grid else field.check(probes)
    if as_json:
        click.echo(json.dumps({**problem.record(field), **found.record()}, indent=1))
    else:
        print_summary({**problem.summary(field), **found.lines()})
    if not plot:
        return
    layout = layout_of(field)
    variance = field.comm.gather(field.dofs.unwrap("variance", field.variance())[None])
    with collective_errors(job.world):
        if layout and job.world.rank == 0:
            relative = layout.arrange(variance)[0] / problem.model.variance
            title = f"{problem.model}, {field.method}: error {found.max_error:.2g}"
            pictures.plot_check(plot, layout, relative, found, problem.model, title)
