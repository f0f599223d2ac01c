"""The command `dnaspde krige`."""

from pathlib import Path

import click
import numpy as np
import scipy

from dnaspde.cli.job import advising_strangers, checked_world_comm
from dnaspde.cli.observations import DataFlags, observation_options
from dnaspde.cli.options import ProblemFlags, problem_options
from dnaspde.cli.outputs import OUTPUT_HELP, check_plot, output_options
from dnaspde.cli.problem import MEAN_OPTION, Problem, print_summary
from dnaspde.core.arguments import Array, check_finite
from dnaspde.core.parallel.collectives import collective_errors
from dnaspde.core.parallel.ensembles import Ensembles
from dnaspde.core.reporting import note_stage
from dnaspde.files.tables.table import Table
from dnaspde.runs.progress import showing_stages
from dnaspde.runs.run import Picture, Request, Run

MIN_DEVIATION = 1e-6  # of σ; so a limit that equals an exact value is not decided by rounding


@click.command()
@problem_options
@MEAN_OPTION
@click.option("--lognormal", "is_lognormal", is_flag=True, help="The model is the logarithm's.")
@observation_options
@click.option(
    "--above",
    type=float,
    multiple=True,
    metavar="LIMIT",
    help="Add the probability of exceeding this.",
)
@click.option("--quantile", type=float, multiple=True, metavar="0.95", help="Add this quantile.")
@click.option("-o", "--output", type=Path, required=True, help=OUTPUT_HELP)
@output_options
def krige(
    problem_flags: ProblemFlags,
    data_flags: DataFlags,
    is_lognormal: bool,
    above: tuple[float, ...],
    quantile: tuple[float, ...],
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
    if not all(0 < share < 1 for share in quantile):
        raise ValueError("--quantile takes a share between 0 and 1, such as 0.95.")
    limits = {f"above_{limit:.15g}": check_finite("--above", limit) for limit in above}
    shares = {f"quantile_{share:.15g}": share for share in quantile}
    names = ["mean", "std", *limits, *shares]
    problem = Problem(problem_flags, data_flags)
    world = checked_world_comm()
    request = Request(output=output, count=len(names), overwrite=overwrite, into_mesh=into_mesh)
    job = Ensembles(world, 1, alone=problem.is_serial)
    with advising_strangers():
        run = Run(job, request, {"names": names}, problem.inputs)
    with run, showing_stages(world):
        check_plot(world, plot, overwrite)
        problem.build_domain(job.comm)
        run.place(problem.layout(), {"names": names}, for_picture=plot is not None)
        table = problem.read_observations(is_lognormal)
        assert table
        prior = problem.build_field()
        field = problem.conditioned(prior, table)
        note_stage("computing the kriging variance")
        mean = field.dofs.unwrap("mean", field.mean())
        deviation = np.sqrt(field.dofs.unwrap("variance", field.variance()))
        least = MIN_DEVIATION * prior.prior.sigma
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):  # `write` refuses those
            law = _Law(mean, deviation, least, is_lognormal)
            rows = [
                *law.moments(),
                *map(law.above, limits.values()),
                *map(law.quantile, shares.values()),
            ]
        run.write(np.array(rows), {**problem.record(prior), "names": names})

    with collective_errors(world):
        if plot and run.picture:
            _save_picture(plot, run.picture, f"Kriging with {problem.model}", table, is_lognormal)
    wrote = ", ".join(str(path) for path in (output, plot) if path)
    print_summary(problem.summary(prior) | {"wrote": wrote})


class _Law:
    """Each value's distribution, from the Gaussian field's mean and standard deviation."""

    def __init__(
        self, mean: Array, deviation: Array, least: float | Array, is_lognormal: bool
    ) -> None:
        self._mean = mean
        self._deviation = deviation
        self._least = least
        self._is_lognormal = is_lognormal

    def moments(self) -> tuple[Array, Array]:
        """The mean and the standard deviation."""
        if not self._is_lognormal:
            return self._mean, self._deviation
        mean = np.exp(self._mean + self._deviation**2 / 2)
        return mean, mean * np.sqrt(np.expm1(self._deviation**2))

    def above(self, limit: float) -> Array:
        excess = self._mean - (np.log(max(limit, 0)) if self._is_lognormal else limit)
        is_known = self._deviation < self._least
        return np.where(
            is_known, excess > self._least, scipy.special.ndtr(excess / self._deviation)
        )

    def quantile(self, share: float) -> Array:
        values = self._mean + scipy.special.ndtri(share) * self._deviation
        return np.exp(values) if self._is_lognormal else values


def _save_picture(
    path: Path, picture: Picture, title: str, table: Table, is_lognormal: bool
) -> None:
    from dnaspde.plots.fields import draw_kriging  # slow to load
    from dnaspde.plots.saving import save_figure

    values = np.exp(table.values) if is_lognormal else table.values
    save_figure(draw_kriging(*picture, title, table.points, values, is_lognormal), path)
