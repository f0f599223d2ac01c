"""A table of measurements on the command line, and a field that is conditioned on it."""

import dataclasses
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import numpy as np

from dnaspde.cli.options import Callback, bundle_flags
from dnaspde.core.arguments import check_non_negative, warn
from dnaspde.fields.field import Field
from dnaspde.fields.kriging.placement import OUTSIDE
from dnaspde.fields.kriging.posterior import MAX_DENSE, METHODS
from dnaspde.fields.kriging.trends import TRENDS
from dnaspde.files.tables.table import Columns, Table, read_table

IMPLAUSIBLE_MEAN = 3  # standard deviations of one value, which their mean seldom lies from the true

COVARIATE_HELP = "A column that the mean depends on, which the domain's file has too."
OUTSIDE_HELP = "Whether to use observations beyond the domain.  [default: refuse]"
CONDITIONING_HELP = f"[default: auto, which is sparse above {MAX_DENSE} values]"
# Arguments of `condition` that its messages name, and their flags.
FLAG_NAMES = {"outside": "--outside", "method": "--conditioning", "trend": "--trend"}

VALUE_OPTION = click.option("--value", metavar="NAME", help="The table's column of values.")
NOISE_OPTION = click.option(
    "--noise", metavar="0.1|NAME", help="The values' error: a standard deviation, or a column."
)
GROUP_OPTION = click.option(
    "--group", metavar="NAME", help="A column of labels such as the hole, by which fit leaves out."
)
MISSING_OPTION = click.option(
    "--missing", multiple=True, metavar="CODE", help="A number or word that stands for no value."
)
CRS_OPTION = click.option(
    "--crs", metavar="EPSG:32632", help="Project a table's longitudes and latitudes to this."
)


@dataclass(frozen=True, kw_only=True)
class DataFlags:
    """The flags that say which measurements there are."""

    observations: Path | None
    trend: str | None
    value: str | None
    noise: str | None
    covariate: tuple[str, ...] = ()
    group: str | None = None
    missing: tuple[str, ...] = ()
    crs: str | None = None
    outside: str | None = None
    conditioning: str | None = None

    def __post_init__(self) -> None:
        for name in ("trend", "value", "noise", "covariate", "group", "outside", "conditioning"):
            if getattr(self, name) not in (None, ()) and self.observations is None:
                raise ValueError(f"--{name} goes with --observations. Without a table, drop it.")

    @property
    def covariate_columns(self) -> list[str]:
        """What the table of observations calls the covariates."""
        return [name.partition("=")[0] for name in self.covariate]

    @property
    def covariate_arrays(self) -> list[str]:
        """What the domain's file calls them."""
        return [name.rpartition("=")[2] for name in self.covariate]


def observation_options(command: Callback) -> Callback:
    """Add the flags for conditioning to a command, which gets them as `data_flags: DataFlags`."""
    options = [
        click.option("--observations", type=Path, help="A table of measurements to honour."),
        click.option(
            "--trend", type=click.Choice(TRENDS), help="Add an unknown mean of this form."
        ),
        click.option("--covariate", multiple=True, metavar="NAME[=ARRAY]", help=COVARIATE_HELP),
        click.option("--outside", type=click.Choice(OUTSIDE), help=OUTSIDE_HELP),
        click.option("--conditioning", type=click.Choice(METHODS), help=CONDITIONING_HELP),
        VALUE_OPTION,
        NOISE_OPTION,
        GROUP_OPTION,
        MISSING_OPTION,
        CRS_OPTION,
    ]
    command = bundle_flags("data_flags", DataFlags)(command)
    for option in reversed(options):
        command = option(command)
    return command


def coordinate_names(text: str | None) -> list[str] | None:
    """Read --coordinates."""
    return None if text is None else [name.strip() for name in text.split(",")]


def read_measurements(
    flags: DataFlags, coordinates: str | None, dimension: int | None, is_3d: bool = False
) -> Table:
    """Read the table of --observations, with the noise of --noise."""
    assert flags.observations
    try:
        level = None if flags.noise is None else float(flags.noise)
    except ValueError:  # so it names a column
        level = None
    columns = Columns(
        coordinates=coordinate_names(coordinates),
        value=flags.value,
        noise=flags.noise if level is None else None,
        covariates=flags.covariate_columns,
        group=flags.group,
        missing=flags.missing,
        crs=flags.crs,
        is_3d=is_3d,
    )
    table = read_table(flags.observations, columns, dimension, has_values=True)
    if level is not None:
        noise = np.full(len(table.rows), check_non_negative("--noise", level))
        table = dataclasses.replace(table, noise=noise)
    return table


def one_for_each_place(table: Table, logarithms: bool) -> Table:
    """Return the measurements as the model takes them."""
    return (table.logarithms() if logarithms else table).without_repeats()


def conditioned(
    field: Field[Any], table: Table, flags: DataFlags, on_field: Sequence[object]
) -> Field[Any]:
    """Condition on the table, given the field's side of each covariate. Collective.

    Errors and warnings name the table's rows and the flags.
    """

    def with_rows(message: object) -> str:
        def row(match: re.Match[str]) -> str:
            return f"row {table.rows[int(match[1])]}{' at' if match[2] else ''}"

        text = re.sub(r"points\[(\d+)\]( =)?", row, str(message))
        text = re.sub(r"covariates\[(\d+)\]", lambda found: flags.covariate[int(found[1])], text)
        for name, flag in FLAG_NAMES.items():
            text = re.sub(rf'\b{name}="(use|dense|sparse|constant)"', rf"{flag} \1", text)
        return f"{table.path}: {text.replace(' at row ', ' in row ')}"

    if flags.trend is None and not on_field:
        _warn_of_mean(field, table)
    try:
        with warnings.catch_warnings(record=True) as caught:
            field = field.condition(
                table.points,
                table.values,
                table.noise,
                trend=flags.trend,
                between_nodes="model",
                covariates=list(zip(table.covariates.T, on_field)),
                outside=flags.outside or "refuse",
                method=flags.conditioning or "auto",
            )
    except ValueError as error:
        raise ValueError(with_rows(error)) from error
    for each in caught:
        warn(with_rows(each.message), each.category)
    return field


def _warn_of_mean(field: Field[Any], table: Table) -> None:
    """Without --mean or --trend the field falls to 0 between the data, which is seldom meant."""
    deviation = np.sqrt(np.mean(field.prior.sigma**2 + table.noise**2))
    distance = abs(table.values.mean() - field.prior.mean) / deviation
    if distance > IMPLAUSIBLE_MEAN:
        warn(
            f"{table.path}: the values lie {distance:.3g} standard deviations from the mean that "
            "is taken as known, and the field returns to that between them. Pass --trend constant, "
            "or the right --mean."
        )
