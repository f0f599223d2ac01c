"""The command `dnaspde krige`."""

from pathlib import Path

import click
import numpy as np

from dnaspde.cli.job import advising_strangers, checked_world_comm
from dnaspde.cli.observations import DataFlags, conditioned, observation_options
from dnaspde.cli.options import ProblemFlags, problem_options
from dnaspde.cli.outputs import OUTPUT_HELP, check_plot, output_options, write_plot
from dnaspde.cli.problem import MEAN_OPTION, Problem, print_summary
from dnaspde.core.parallel.ensembles import Ensembles
from dnaspde.core.reporting import note_stage
from dnaspde.runs.progress import showing_stages
from dnaspde.runs.run import Request, Run

NAMES = ["mean", "std"]


@click.command()
@problem_options
@MEAN_OPTION
@click.option("--lognormal", "is_lognormal", is_flag=True, help="The model is the logarithm's.")
@observation_options
@click.option("-o", "--output", type=Path, required=True, help=OUTPUT_HELP)
@output_options
def krige(
    problem_flags: ProblemFlags,
    data_flags: DataFlags,
    is_lognormal: bool,
    output: Path,
    into_mesh: bool,
    plot: Path | None,
    overwrite: bool,
) -> None:
    """Write the mean and the standard deviation of the fields that `sample` would draw.

    \b
    Example:
      dnaspde krige site.msh --nu 1 --length 80 --observations wells.csv -o k.vtu --plot k.png
    """
    if data_flags.observations is None:
        raise ValueError("krige needs --observations.")
    problem = Problem(problem_flags, data_flags)
    world = checked_world_comm()
    request = Request(output=output, count=len(NAMES), overwrite=overwrite, into_mesh=into_mesh)
    job = Ensembles(world, 1, alone=problem.is_serial)
    with advising_strangers():
        run = Run(job, request, {"names": NAMES}, problem.inputs)
    with run, showing_stages(world):
        check_plot(world, plot, overwrite)
        problem.build_domain(job.comm)
        run.place(problem.layout(), {"names": NAMES}, for_picture=plot is not None)
        table = problem.read_observations(is_lognormal)
        assert table
        prior = problem.build_field()
        field = conditioned(prior, table, data_flags.trend)
        note_stage("computing the kriging variance")
        mean = field.dofs.unwrap("mean", field.mean())
        variance = field.dofs.unwrap("variance", field.variance())
        if is_lognormal:
            with np.errstate(over="ignore", invalid="ignore"):  # `write` refuses an overflow
                mean = np.exp(mean + variance / 2)
                variance = mean**2 * np.expm1(variance)
        run.write(np.array([mean, np.sqrt(variance)]), {**problem.record(prior), "names": NAMES})

    title = f"Kriging with {problem.model}"
    write_plot(world, plot, run.picture, title, same_scale=False)
    wrote = ", ".join(str(path) for path in (output, plot) if path)
    print_summary(problem.summary(prior) | {"wrote": wrote})
