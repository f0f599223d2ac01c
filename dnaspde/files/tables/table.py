"""The points and values of a table, from columns that are found by name or named by the user."""

import hashlib
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dnaspde.core.arguments import Array, suggestion, warn
from dnaspde.core.dofs import format_point
from dnaspde.files.tables.geographic import projected
from dnaspde.files.tables.numbers import (
    AS_PYTHON,
    Cell,
    is_measurement,
    is_missing,
    is_number,
    parse_cells,
)
from dnaspde.files.tables.sheet import Row, Sheet, read_sheet
from dnaspde.files.tables.summaries import count_labelled_summaries, ends_with_sums

# The names that columns are found by, in lower case and without a unit.
AXIS_NAMES = (("x", "easting", "east"), ("y", "northing", "north"), ("z", "elevation"))
VALUE_NAMES = ("value", "values", "val")
NOISE_NAMES = ("noise",)
LABEL_NAME = re.compile(r"(.*[ _])?(id|no|nr|number|index)\.?|#|name|node|cell|well|borehole|")
UNIT = re.compile(r"\s*[(\[].*[)\]]$|[ _]?coord(inate)?$")

MISSING_CODES = (-99, -999, -9999, -99999, -999.25)
MAX_NAMED_ROWS = 5


class MissingColumnError(ValueError):
    """A table has no column of a name that the user gave."""


@dataclass(frozen=True)
class Columns:
    """What the user has said of a table. A column is named by its heading or its place from 1.

    Attributes:
        coordinates: The columns of the axes.
        value: That of the measurements.
        noise: That of their errors.
        covariates: Columns that the mean depends on. They are neither axes nor values.
        group: A column of labels that tie rows together, such as a borehole's name.
        missing: Numbers or words that stand for no value.
        crs: The system to which longitudes and latitudes are projected.
    """

    coordinates: Sequence[str] | None = None
    value: str | None = None
    noise: str | None = None
    covariates: Sequence[str] = ()
    group: str | None = None
    missing: Sequence[str] = ()
    crs: str | None = None


@dataclass(frozen=True)
class Table:
    """The complete rows of a table.

    Attributes:
        path: Its file.
        rows: The number of each in the file, from 1.
        labels: Each one's number in a column such as "id", or else its place among the data.
        points: Shape (rows, dimension).
        values: Shape (rows,); zeros if none were asked for.
        noise: The standard deviation of each value's error.
        description: Which columns were taken, for the user.
        covariates: Shape (rows, number of covariates).
        covariate_names: Their headings.
        groups: Each row's label in the column of groups, if one was named.
    """

    path: Path
    rows: Array
    labels: Array
    points: Array
    values: Array
    noise: Array
    description: str
    covariates: Array
    covariate_names: tuple[str, ...]
    groups: Array | None

    @property
    def digest(self) -> str:
        """A checksum of the numbers, which stays when the file is saved in another way."""
        numbers = np.column_stack([self.points, self.values, self.noise, self.covariates])
        return hashlib.sha256(numbers.astype("<f8").tobytes()).hexdigest()[:16]

    def logarithms(self) -> "Table":
        """Return the table with the logarithms of its values, which must be above 0."""
        if (self.values <= 0).any():
            rows = name_rows(self.rows[self.values <= 0])
            raise ValueError(f"--lognormal needs values above 0, unlike {rows} of {self.path}.")
        return replace(self, values=np.log(self.values))

    def without_repeats(self) -> "Table":
        """Make the rows at one place one row with their mean, and warn of them.

        The mean is weighted by the inverse squares of the noise. Exact values have all the weight.
        Covariates are averaged likewise, and the first row gives the label and the group.
        """
        places = self.warn_of_repeats("Each place gets the mean of its values.")
        if places.max() + 1 == len(places):
            return self
        is_exact = self.noise == 0
        has_exact = np.bincount(places, is_exact) > 0
        precisions = np.where(is_exact, 1, self.noise) ** -2.0
        weights = np.where(has_exact[places], is_exact, precisions)
        totals = np.bincount(places, weights)
        averaged = (self.values, *self.covariates.T)
        means = np.array([np.bincount(places, weights * each) / totals for each in averaged])
        noise = np.where(has_exact, 0, totals**-0.5)
        kept = np.sort(np.unique(places, return_index=True)[1])
        return replace(
            self,
            rows=self.rows[kept],
            labels=self.labels[kept],
            points=self.points[kept],
            values=means[0, places[kept]],
            noise=noise[places[kept]],
            covariates=means[1:, places[kept]].T,
            groups=None if self.groups is None else self.groups[kept],
        )

    def warn_of_repeats(self, outcome: str) -> Array:
        """Name the rows that share a place, and return a number for each row's place."""
        _, places, counts = np.unique(self.points, axis=0, return_inverse=True, return_counts=True)
        places = places.ravel()
        named = [
            f"{name_rows(self.rows[places == k])} at {format_point(self.points[places == k][0])}"
            for k in np.flatnonzero(counts > 1)[:MAX_NAMED_ROWS]
        ]
        if named:
            more = "; …" if (counts > 1).sum() > len(named) else ""
            warn(f"{self.path} repeats places: {'; '.join(named)}{more}. {outcome}", UserWarning)
        return places


def name_rows(rows: Array) -> str:
    """Write "row 3", or "rows 3, 8" and so on, for a message."""
    more = f" and {len(rows) - MAX_NAMED_ROWS} more" if len(rows) > MAX_NAMED_ROWS else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:MAX_NAMED_ROWS]))}{more}"


def read_table(path: Path, columns: Columns, dimension: int | None, has_values: bool) -> Table:
    """Read a table. Rows with a missing entry are skipped, with a warning that counts them.

    Args:
        path: The file.
        columns: Those that were named. The others are found.
        dimension: The number of coordinates, or None for as many as it has.
        has_values: Whether to read values, and not points alone.

    Raises:
        ValueError: It cannot be read, or is ambiguous. The message names the row and the cause.
    """
    try:
        return _Reader(path, read_sheet(path), columns).table(dimension, has_values)
    except (ValueError, OSError) as error:
        cause = getattr(error, "strerror", None) or error
        kind = MissingColumnError if isinstance(error, MissingColumnError) else ValueError
        raise kind(f"Cannot read {path}: {cause}") from error


def without_codes(row: Row, codes: Sequence[str]) -> Row:
    """Empty the cells that have one of the codes for no value."""

    def meaning(text: str) -> float | str:
        try:
            return float(text.translate(AS_PYTHON))
        except ValueError:
            return _plain(text)

    meanings = set(map(meaning, codes))
    return Row(row.number, ["" if codes and meaning(c) in meanings else c for c in row.cells])


def _plain(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold().strip()


def _stem(heading: str) -> str:
    return UNIT.sub("", _plain(heading).removeprefix("#").strip()) or _plain(heading)


class _Reader:
    def __init__(self, path: Path, sheet: Sheet, columns: Columns) -> None:
        self._path = path
        self._columns = columns
        self._separator = sheet.separator
        self._headings, self._rows = self._find_header(sheet)
        self._has_header = bool(self._headings)
        width = len(self._headings) or len(sheet.rows[0].cells)
        self._headings = self._headings or [str(place + 1) for place in range(width)]
        self._rows = [self._padded(row, width) for row in self._rows]
        self._rows = [without_codes(row, columns.missing) for row in self._rows]
        self._drop_summaries(count_labelled_summaries(self._rows))

    def _find_header(self, sheet: Sheet) -> tuple[list[str], list[Row]]:
        """The last row that names a coordinate, above or amid the first rows with a number."""
        known = {name for names in AXIS_NAMES for name in names}
        known |= set(map(_stem, self._columns.coordinates or ())) - set("123456789")
        candidates = [*sheet.headers, *sheet.rows[:MAX_NAMED_ROWS]]
        for row in reversed(candidates):
            if known.intersection(map(_stem, row.cells)) and not is_number(row.cells[0]):
                rows = [each for each in sheet.rows if each.number > row.number]
                if rows and sum(map(is_number, row.cells)) < sum(map(is_number, rows[0].cells)):
                    return row.cells, rows
        width = len(sheet.rows[0].cells)
        full = [row for row in sheet.headers if sum(map(bool, row.cells)) > min(1, width - 1)]
        return (full[-1].cells if full else []), sheet.rows

    def _padded(self, row: Row, width: int) -> Row:
        if any(row.cells[width:]):
            raise ValueError(
                f"row {row.number} has {len(row.cells)} cells for {width} columns. Are commas both "
                "its separators and its decimal marks?"
            )
        return Row(row.number, [*row.cells, *[""] * width][:width])

    def _drop_summaries(self, count: int) -> None:
        """Leave out as many of the last rows, with a warning."""
        if count:
            named = name_rows(np.array([row.number for row in self._rows[-count:]]))
            warn(f"{self._path}: left out {named}, as a summary of the rows above.", UserWarning)
            self._rows = self._rows[:-count]

    def table(self, dimension: int | None, has_values: bool) -> Table:
        columns = self._columns
        covariates = list(map(self._named, columns.covariates))
        group = self._named(columns.group) if columns.group else None
        value = self._named(columns.value) if columns.value else self._found(VALUE_NAMES)
        noise = self._named(columns.noise) if columns.noise else self._found(NOISE_NAMES)
        axes = self._axes(dimension, has_values, taken=[value, noise, group, *covariates])
        chosen = list(axes)
        if has_values:
            if value is None:
                value = self._only_other_column(axes, [noise, group, *covariates], dimension)
                axes = [axis for axis in axes if axis != value]
            chosen = [*axes, value, *([] if noise is None else [noise])]
        chosen += covariates
        if len(set(chosen)) < len(chosen):
            raise ValueError("one of its columns was named for two purposes.")

        cells = [self._cell(row, column) for row in self._rows for column in chosen]
        numbers = parse_cells(cells, self._separator).reshape(len(self._rows), -1)
        if ends_with_sums(numbers):
            self._drop_summaries(1)
            numbers = numbers[:-1]
        groups = None if group is None else np.array([row.cells[group] for row in self._rows])
        if groups is not None:
            numbers[groups == ""] = np.nan
        rows, numbers = self._complete_rows(numbers)
        points, rest, known = np.split(numbers, [len(axes), len(chosen) - len(covariates)], axis=1)
        if columns.crs:
            points = projected(points, columns.crs)
        values, errors = np.pad(rest, ((0, 0), (0, 2))).T[:2]
        if (errors < 0).any():
            raise ValueError(f"its noise is below 0 in {name_rows(rows[errors < 0])}.")
        self._warn_of_codes(rows, values)
        if dimension is None and len(axes) == len(AXIS_NAMES) and has_values:
            points = points if np.ptp(points[:, -1]) else points[:, :-1]  # a level plane is 2D
        headings = [self._headings[column] for column in chosen]
        what = f"values of {headings[len(axes)]}" if has_values else "points"
        description = f"{len(rows)} {what} at ({', '.join(headings[: points.shape[1]])})"
        if len(rows) < len(self._rows):
            description += f"; {len(self._rows) - len(rows)} skipped"
        is_kept = np.isin([row.number for row in self._rows], rows)
        return Table(
            path=self._path,
            rows=rows,
            labels=self._labels(chosen)[is_kept],
            points=points,
            values=values,
            noise=errors,
            description=description,
            covariates=known,
            covariate_names=tuple(self._headings[column] for column in covariates),
            groups=None if groups is None else groups[is_kept],
        )

    def _labels(self, chosen: list[int]) -> Array:
        """The first column that gives each row a number of its own, or else their places from 1."""
        for column, heading in enumerate(self._headings):
            if column not in chosen and LABEL_NAME.fullmatch(_stem(heading)):
                names = [row.cells[column] for row in self._rows]
                if all(map(str.isdecimal, names)) and len(set(names)) == len(names):
                    return np.array(names)
        return 1 + np.arange(len(self._rows))

    def _cell(self, row: Row, column: int) -> Cell:
        return Cell(row.cells[column], row.number, self._headings[column])

    def _named(self, name: str) -> int:
        for spelling in (str, _plain, _stem):
            found = [k for k, each in enumerate(self._headings) if spelling(each) == spelling(name)]
            if len(found) > 1:
                raise ValueError(f"it has {len(found)} columns {name!r}. Name one by its place.")
            if found:
                return found[0]
        if name.isdecimal() and 1 <= int(name) <= len(self._headings):
            return int(name) - 1
        hint = suggestion(name, self._headings)
        raise MissingColumnError(f"it has no column {name!r}, only {self._listed()}.{hint}")

    def _found(self, names: Sequence[str]) -> int | None:
        for name in names:
            found = [k for k, heading in enumerate(self._headings) if _stem(heading) == name]
            if len(found) > 1:
                flags = "--coordinates or --value"
                raise ValueError(f"it has the columns {self._listed(found)}. Choose with {flags}.")
            if found:
                return found[0]
        return None

    def _listed(self, columns: Sequence[int] | None = None) -> str:
        chosen = range(len(self._headings)) if columns is None else columns
        return f"{', '.join(self._headings[k] for k in chosen if self._headings[k]):.300}"

    def _axes(self, dimension: int | None, has_values: bool, taken: list[int | None]) -> list[int]:
        if self._columns.coordinates:
            axes = list(map(self._named, self._columns.coordinates))
        elif self._has_header:
            found = map(self._found, AXIS_NAMES)
            axes = [axis for axis in found if axis is not None and axis not in taken]
            axes = axes[:dimension]
        else:  # the coordinates come first, and any value last
            axes = [k for k in range(len(self._headings)) if k not in taken]
            axes = axes[:-1] if has_values and not self._columns.value else axes
        if not axes or len(axes) != (dimension or len(axes)):
            wanted = f"{dimension} coordinates like the domain" if dimension else "coordinates"
            raise ValueError(
                f"it needs {wanted}, in columns such as x and y, and has {self._listed()}. Name "
                "them with --coordinates."
            )
        return axes

    def _only_other_column(
        self, axes: list[int], taken: list[int | None], dimension: int | None
    ) -> int:
        """The one column of numbers that is left. A z that is no coordinate counts last."""
        z = self._found(AXIS_NAMES[-1])
        others = [
            column
            for column, heading in enumerate(self._headings)
            if column not in (*axes, *taken, z)
            and not LABEL_NAME.fullmatch(_stem(heading))
            and self._is_numeric(column)
        ]
        may_give_up_z = dimension is None and len(axes) > 1 and not self._columns.coordinates
        if not others and z is not None and z not in taken and (z not in axes or may_give_up_z):
            return z
        if len(others) != 1:
            listed = self._listed(others or None)
            raise ValueError(
                f"it is not clear which column has the values: {listed}. Pass --value."
            )
        return others[0]

    def _is_numeric(self, column: int) -> bool:
        texts = [row.cells[column] for row in self._rows if not is_missing(row.cells[column])]
        return 2 * sum(map(is_measurement, texts)) > len(texts)

    def _complete_rows(self, numbers: Array) -> tuple[Array, Array]:
        rows = np.array([row.number for row in self._rows])
        is_complete = ~np.isnan(numbers).any(axis=1)
        if not is_complete.any():
            raise ValueError("none of its rows is complete.")
        if not is_complete.all():
            skipped = rows[~is_complete]
            message = f"skipped {len(skipped)} with a missing value: {name_rows(skipped)}"
            warn(f"{self._path}: {message}.", UserWarning)
        return rows[is_complete], numbers[is_complete]

    def _warn_of_codes(self, rows: Array, values: Array) -> None:
        is_code = np.isin(values, MISSING_CODES)
        if is_code.any() and values[is_code].min() < 2 * values[~is_code].min(initial=0):
            warn(
                f"{self._path}: {values[is_code].min():g} in {name_rows(rows[is_code])} is taken "
                "for a value. If it stands for none, leave the cell empty.",
                UserWarning,
            )
