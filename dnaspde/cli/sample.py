"""The command `dnaspde sample`."""

import dataclasses
import signal
import time
from pathlib import Path
from typing import Any

import click

from dnaspde.cli.job import advising_strangers, checked_world_comm
from dnaspde.cli.observations import DataFlags, observation_options
from dnaspde.cli.options import ProblemFlags, bundle_flags, problem_options
from dnaspde.cli.outputs import OUTPUT_HELP, check_plot, output_options, write_plot
from dnaspde.cli.problem import MEAN_OPTION, Problem, print_summary
from dnaspde.core.parallel.ensembles import Ensembles
from dnaspde.core.pointwise import log_moments, lognormal_function
from dnaspde.core.sampler import Sampler
from dnaspde.fields.field import Field
from dnaspde.fields.marginals import WithMarginal
from dnaspde.files.tables.table import Table
from dnaspde.files.writers.output import resume_advice
from dnaspde.runs.progress import showing_stages
from dnaspde.runs.run import Request, Run
from dnaspde.runs.stopping import STOP_SIGNALS, Stopped, StopRequest

MAX_LOG_MEAN = 700  # exp overflows a float just below 710


@click.command()
@problem_options
@MEAN_OPTION
@click.option("--lognormal", "is_lognormal", is_flag=True, help="Write exp of the field.")
@click.option("--std", type=float, help="With --lognormal: this and --mean are the result's own.")
@observation_options
@click.option("-n", "--count", type=click.IntRange(1), default=1, help="Samples.  [default: 1]")
@click.option("--seed", type=click.IntRange(0), help="[default: drawn, and reported]")
@click.option("-o", "--output", type=Path, required=True, help=OUTPUT_HELP)
@click.option("--name", default="field", show_default=True, help="The field's name in the file.")
@output_options
@click.option("--resume", is_flag=True, help="Go on from the samples that the output has.")
@click.option("--ensembles", type=click.IntRange(1), help="Groups of ranks that draw on their own.")
@click.option(
    "--stopped-code",
    type=click.IntRange(0, 255),
    default=1,
    show_default=True,
    help="The exit code of a run that a signal has stopped.",
)
@bundle_flags("request", Request)
def sample(
    problem_flags: ProblemFlags,
    data_flags: DataFlags,
    request: Request,
    is_lognormal: bool,
    std: float | None,
    plot: Path | None,
    ensembles: int | None,
    stopped_code: int,
) -> None:
    """Draw fields on DOMAIN.

    DOMAIN is a mesh file, a .geo file, a table of points, box:64x64 (cells) or grid:65x65
    (points).

    \b
    Example:
      dnaspde sample meshes/ship.geo --nu 1 --length 0.2 -n 100 -o ship.xdmf --plot ship.png
    """
    start_time = time.perf_counter()
    moments = _lognormal_moments(problem_flags, is_lognormal, std)
    if moments:  # --mean is then the result's, and not the Gaussian field's
        problem_flags = dataclasses.replace(problem_flags, mean=None)
    problem = Problem(problem_flags, data_flags)
    world = checked_world_comm()

    # The output and the tables are checked before the field is built, which may take long.
    with advising_strangers():
        job = Ensembles(world, ensembles or 1, alone=problem.is_serial)
        run = Run(job, request, {"model": problem.model.record()}, problem.inputs)
    with run, StopRequest() as stop:
        stop.listen_for(signal.SIGUSR1)
        earlier = run.earlier_meta
        resumed = (request.output, earlier["package_version"]) if earlier else None
        check_plot(world, plot, request.overwrite, resumed)
        problem.follow(earlier)
        with showing_stages(world):
            problem.build_domain(job.comm)
            run.place(problem.layout(), for_picture=plot is not None)
            table = problem.read_observations(is_lognormal)
            field = problem.build_field()
            sampler = _sampler(problem, field, table, is_lognormal, moments)
        settings = problem.record(field)
        if is_lognormal:
            settings["options"]["lognormal"] = moments

        ready_time = time.perf_counter()
        stop.listen_for(*STOP_SIGNALS)
        finished = run.draw(sampler, settings, stop, progress=True)
        seconds_per_sample = (time.perf_counter() - ready_time) / max(finished - run.resumed, 1)
    if finished < request.count:
        advice = resume_advice(request.output, finished)
        raise Stopped(f"stopped by a signal. {advice}", stopped_code)

    title = f"{problem.model}, {field.method}"
    write_plot(world, plot, run.picture, title, request.output)
    were_there = f"; {run.resumed} were there" if run.resumed else ""
    setup_seconds = ready_time - start_time
    lines = {
        "samples": f"{request.count} with seed {run.seed}, on {job}{were_there}",
        "time": f"{setup_seconds:.2f} s to set up, {1e3 * seconds_per_sample:.3g} ms a sample",
        "wrote": ", ".join(str(path) for path in (request.output, plot) if path),
    }
    print_summary(problem.summary(field) | lines)


def _sampler(
    problem: Problem,
    field: Field[Any],
    table: Table | None,
    is_lognormal: bool,
    moments: dict[str, float],
) -> Sampler[Any]:
    if table and moments:  # `lognormal` shifts and scales the field, so the data get the reverse
        log_mean, log_std = log_moments(**moments)
        scale = field.prior.sigma / log_std
        values = scale * (table.values - log_mean)
        table = dataclasses.replace(table, values=values, noise=scale * table.noise)
    if table:
        field = problem.conditioned(field, table)
    return WithMarginal(field, lognormal_function(field, **moments)) if is_lognormal else field


def _lognormal_moments(
    flags: ProblemFlags, is_lognormal: bool, std: float | None
) -> dict[str, float]:
    """The `mean` and `std` to pass to `lognormal`. Without --std there are none."""
    if std is None:
        if is_lognormal and flags.mean is not None and abs(flags.mean) > MAX_LOG_MEAN:
            raise ValueError("--mean is that of the logarithm. For the result's own, add --std.")
        return {}
    if not is_lognormal or flags.mean is None or flags.sigma != 1:
        raise ValueError("--std goes with --lognormal and --mean, in the place of --sigma.")
    log_moments(flags.mean, std)  # refuses bad values before the field is built
    return {"mean": flags.mean, "std": std}
