"""The command `dnaspde fit`."""

import json
import shlex
from pathlib import Path
from typing import Any

import click
import numpy as np

import dnaspde
from dnaspde.cli.job import checked_world_comm
from dnaspde.cli.models import flags_of, make_term, parse_term, typed
from dnaspde.cli.observations import (
    CRS_OPTION,
    GROUP_OPTION,
    MISSING_OPTION,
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
from dnaspde.core.arguments import MAX_AXES, check_non_negative
from dnaspde.core.parallel.collectives import collective_errors
from dnaspde.fields.kriging.trends import TRENDS
from dnaspde.files.tables.table import Table
from dnaspde.fitting.fit import Search, Trial
from dnaspde.fitting.measurements import check_measurements
from dnaspde.fitting.result import Fit, format_mean
from dnaspde.models.model import Model, Sum, entries_of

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
@click.option("--isotropic", is_flag=True, help="Keep one length, even if the data are layered.")
@click.option("--add", multiple=True, metavar="'TERM(…)'", help="Fit another term, from here.")
@click.option("--trend", type=click.Choice(TRENDS), help="The mean's form.  [default: constant]")
@click.option("--mean", type=float, help="The known mean, in place of a trend.")
@click.option(
    "--covariate", multiple=True, metavar="NAME", help="A column that the mean depends on."
)
@GROUP_OPTION
@click.option("--lognormal", "is_lognormal", is_flag=True, help="Fit the values' logarithms.")
@COORDINATES_OPTION
@VALUE_OPTION
@NOISE_OPTION
@MISSING_OPTION
@CRS_OPTION
@click.option("--plot", type=Path, help="A picture of the variogram, and of the residuals.")
@click.option("--overwrite", is_flag=True, help="Replace a picture that exists.")
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
def fit(
    table_path: Path,
    trend: str | None,
    mean: float | None,
    isotropic: bool,
    covariate: tuple[str, ...],
    group: str | None,
    is_lognormal: bool,
    coordinates: str | None,
    value: str | None,
    noise: str | None,
    missing: tuple[str, ...],
    crs: str | None,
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
    if covariate and mean is not None:
        raise ValueError("--mean is for a mean that is known, and with --covariate it is not.")
    data_flags = DataFlags(
        observations=table_path,
        trend=trend,
        value=value,
        noise=noise,
        covariate=covariate,
        group=group,
        missing=missing,
        crs=crs,
    )
    world = checked_world_comm()
    check_plot(world, plot, overwrite)
    with collective_errors(world):
        if world.rank != 0:
            return
        lengths = parse_numbers("--length", model_flags["length"] or "1", float)
        is_3d = model_flags["dipping"] or np.size(lengths) == MAX_AXES
        table = read_measurements(data_flags, coordinates, None, is_3d)
        table = one_for_each_place(table, is_lognormal)
        data = check_measurements(
            table.points,
            table.values,
            (trend or "constant") if mean is None else None,
            mean=mean or 0.0,
            noise=table.noise,
            covariates=table.covariates,
            covariate_names=table.covariate_names,
            groups=table.groups,
        )
        model, fixed = _first_model(table.points.shape[1], **model_flags)
        if isotropic and any(term.axis_count > 1 for term in model.terms):
            raise ValueError("--isotropic keeps one length, and the other flags ask for several.")
        search = Search(data, model, fixed)
        trial = None if isotropic or model_flags["length"] else search.try_anisotropy()
        result = (trial.search if trial and trial.is_better else search).result()
        flags = _model_flags(result) + _mean_flags(result, data_flags, mean)
        flags += ["--lognormal"] * is_lognormal + _table_flags(data_flags, coordinates)
        if plot:
            from dnaspde.plots.saving import save_figure
            from dnaspde.plots.variogram import draw_fit

            title = f"{'log of ' * is_lognormal}{table.description}\n{shlex.join(flags)}"
            values = table.values - table.covariates @ result.covariate_coefficients
            save_figure(draw_fit(table.points, values, result, title), plot)
        if as_json:
            record = {"flags": shlex.join(flags), **result.record(), "rows": table.rows.tolist()}
            record["anisotropy"] = trial and {"gain": trial.gain, "is_taken": trial.is_better}
            click.echo(json.dumps(record, indent=1))
        else:
            _print_report(table, result, trial, is_lognormal, flags)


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
    lengths = entries_of(held.get("length"))
    if len(lengths) > 1 and lengths[0] == lengths[1] and not dipping:  # so no azimuth matters
        held.setdefault("angle_degrees", 0.0)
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


def _model_flags(result: Fit) -> list[str]:
    model = result.model
    if result.estimates.get("nugget", np.inf) < NEGLIGIBLE_NUGGET * model.deviation:  # type: ignore[operator]
        model = Sum(model.terms[:-1])
    return flags_of(model)


def _mean_flags(result: Fit, data: DataFlags, known_mean: float | None) -> list[str]:
    """Covariates get their coefficients anew, and so must the constant that goes with them."""
    if known_mean is not None:
        flags = ["--mean", typed(known_mean)]
    elif data.trend or data.covariate:
        flags = ["--trend", data.trend or "constant"]
    else:
        flags = ["--mean", format_mean(result.trend_coefficients[0], result.model.deviation)]
    return flags + [word for name in data.covariate for word in ("--covariate", name)]


def _table_flags(data: DataFlags, coordinates: str | None) -> list[str]:
    named = [("--coordinates", coordinates), ("--value", data.value), ("--noise", data.noise)]
    named += [("--group", data.group), ("--crs", data.crs)]
    named += [("--missing", code) for code in data.missing]
    return [word for flag, text in named if text for word in (flag, text)]


def _print_report(
    table: Table, result: Fit, trial: Trial | None, is_lognormal: bool, flags: list[str]
) -> None:
    lines = {"data": f"{table.path}: {'the logarithms of ' * is_lognormal}{table.description}"}
    if trial and trial.is_better:
        lines["layers"] = f"{trial}, and is taken. --isotropic keeps one length"
    elif trial:
        lines["layers"] = f"{trial}, which may be chance. --anisotropic fits one anyway"
    lines |= result.lines()
    worst = int(np.nanargmax(np.abs(result.standardised_residuals)))
    lines["worst"] = (
        f"row {table.rows[worst]} is {result.standardised_residuals[worst]:+.1f} standard "
        "deviations from its kriging by the others"
    )
    print_summary(lines | {"flags": shlex.join(flags)})
