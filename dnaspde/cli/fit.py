"""The command `dnaspde fit`."""

import json
import shlex
from pathlib import Path
from typing import Any

import click
import numpy as np

import dnaspde
from dnaspde.cli.job import checked_world_comm
from dnaspde.cli.models import flags_of, make_term, parse_term
from dnaspde.cli.observations import (
    NOISE_OPTION,
    VALUE_OPTION,
    DataFlags,
    one_for_each_place,
    read_measurements,
)
from dnaspde.cli.options import COORDINATES_OPTION, MODEL_OPTION
from dnaspde.cli.outputs import check_plot
from dnaspde.cli.parsing import parse_numbers
from dnaspde.cli.problem import print_summary
from dnaspde.core.arguments import check_non_negative
from dnaspde.core.parallel.collectives import collective_errors
from dnaspde.fields.kriging.trends import TRENDS
from dnaspde.files.tables.table import Table
from dnaspde.fitting.result import Fit
from dnaspde.models.model import Model, Sum

FIRST_LENGTH_RATIO = 0.7  # from one axis to the next, so that the angle matters from the start
NEGLIGIBLE_NUGGET = 1e-3  # of the standard deviation; a smaller one is left out of the flags


@click.command()
@click.argument("table_path", metavar="TABLE", type=Path)
@MODEL_OPTION
@click.option("--nu", type=float, help="Hold the smoothness ν at this.")
@click.option("--length", help="Hold the length at this, or the lengths at 30,10.")
@click.option("--sigma", type=float, help="Hold the standard deviation at this.")
@click.option("--angle-degrees", metavar="30", help="Hold the angle of the first length at this.")
@click.option("--nugget", type=float, help="Hold the nugget's σ at this; 0 for none.")
@click.option("--anisotropic", is_flag=True, help="Fit a length for each axis, and the azimuth.")
@click.option("--dipping", is_flag=True, help="In 3D, fit the three lengths and all three angles.")
@click.option("--add", multiple=True, metavar="'TERM(…)'", help="Fit another term, from here.")
@click.option("--trend", type=click.Choice(TRENDS), help="The mean's form.  [default: constant]")
@click.option("--mean", type=float, help="The known mean, in place of a trend.")
@click.option("--lognormal", "is_lognormal", is_flag=True, help="Fit the values' logarithms.")
@COORDINATES_OPTION
@VALUE_OPTION
@NOISE_OPTION
@click.option("--plot", type=Path, help="A picture of the variogram, and of the residuals.")
@click.option("--overwrite", is_flag=True, help="Replace a picture that exists.")
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
def fit(
    table_path: Path,
    trend: str | None,
    mean: float | None,
    is_lognormal: bool,
    coordinates: str | None,
    value: str | None,
    noise: str | None,
    plot: Path | None,
    overwrite: bool,
    as_json: bool,
    **model_flags: Any,  # noqa: ANN401  (those of `_first_model`)
) -> None:
    """Fit a model with a nugget to the measurements in TABLE, and print the flags for `sample`.

    \b
    Example:
      dnaspde fit wells.csv --nu 0.5 --plot variogram.png
    """
    if trend and mean is not None:
        raise ValueError("--mean is for a mean that is known, and --trend for one that is not.")
    asked_trend = trend
    if mean is None:
        trend = trend or "constant"
    world = checked_world_comm()
    check_plot(world, plot, overwrite)
    with collective_errors(world):
        if world.rank != 0:
            return
        data_flags = DataFlags(observations=table_path, trend=trend, value=value, noise=noise)
        table = one_for_each_place(read_measurements(data_flags, coordinates, None), is_lognormal)
        model, fixed = _first_model(table.points.shape[1], **model_flags)
        result = dnaspde.fit(
            table.points, table.values, model, fixed, trend, mean=mean or 0.0, noise=table.noise
        )
        named = {"--coordinates": coordinates, "--value": value, "--noise": noise}
        flags = _sample_flags(result, asked_trend, mean, is_lognormal, named)
        if plot:
            from dnaspde.plots.saving import save_figure
            from dnaspde.plots.variogram import draw_fit

            title = f"{'log of ' * is_lognormal}{table.description}\n{shlex.join(flags)}"
            save_figure(draw_fit(table.points, table.values, result, title), plot)
        if as_json:
            record = {"flags": shlex.join(flags), **result.record(), "rows": table.rows.tolist()}
            click.echo(json.dumps(record, indent=1))
        else:
            _print_report(table, result, is_lognormal, flags)


def _first_model(
    dimension: int,
    model: str,
    nu: float | None,
    length: str | None,
    sigma: float | None,
    angle_degrees: str | None,
    nugget: float | None,
    anisotropic: bool,
    dipping: bool,
    add: tuple[str, ...],
) -> tuple[Model, list[str]]:
    """A model of the form to fit, and the names of what the flags hold."""
    held = {
        "nu": nu,
        "length": length and parse_numbers("--length", length, float),
        "sigma": sigma,
        "angle_degrees": angle_degrees and parse_numbers("--angle-degrees", angle_degrees, float),
    }
    held = {name: value for name, value in held.items() if value is not None}
    axis_count = dimension if anisotropic or dipping or angle_degrees else 1
    start = {"length": FIRST_LENGTH_RATIO ** np.arange(axis_count)}
    if dipping:
        if dimension != 3:
            raise ValueError(f"--dipping needs three coordinates, and the table has {dimension}.")
        start["angle_degrees"] = np.zeros(3)
    first = make_term(model, ({"nu": 1.0} if model == "matern" else {}) | start | held)
    terms = [first, *map(parse_term, add)]
    fixed = [f"0.{name}" if add else name for name in held]
    if nugget is None or check_non_negative("--nugget", nugget):
        terms.append(dnaspde.Nugget(sigma=nugget or 1.0))
    return Sum(tuple(terms)), [*fixed, "nugget"] if nugget else fixed


def _sample_flags(
    result: Fit,
    asked_trend: str | None,
    mean: float | None,
    is_lognormal: bool,
    named: dict[str, str | None],
) -> list[str]:
    model = result.model
    if result.estimates.get("nugget", np.inf) < NEGLIGIBLE_NUGGET * model.deviation:  # type: ignore[operator]
        model = Sum(model.terms[:-1])
    flags = flags_of(model)
    if asked_trend:
        flags += ["--trend", asked_trend]
    else:
        flags += ["--mean", f"{result.trend_coefficients[0] if mean is None else mean:.6g}"]
    flags += ["--lognormal"] * is_lognormal
    return flags + [word for flag, text in named.items() if text for word in (flag, text)]


def _print_report(table: Table, result: Fit, is_lognormal: bool, flags: list[str]) -> None:
    worst = int(np.abs(result.standardised_residuals).argmax())
    lines = {
        "data": f"{table.path}: {'the logarithms of ' * is_lognormal}{table.description}",
        **result.lines(),
        "worst": f"row {table.rows[worst]} is {result.standardised_residuals[worst]:+.1f} standard "
        "deviations from its kriging by the others",
        "flags": shlex.join(flags),
    }
    print_summary(lines)
