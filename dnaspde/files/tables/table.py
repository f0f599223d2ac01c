"""The points and values of a table, from columns that are found by name or named by the user."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dnaspde.core.arguments import Array, warn
from dnaspde.core.dofs import format_point
from dnaspde.files.readers.parsing import read_without_bom
from dnaspde.files.tables.cells import QUOTE
from dnaspde.files.tables.columns import Choice, Columns, MissingColumnError, choose_columns
from dnaspde.files.tables.geographic import on_plane
from dnaspde.files.tables.notes import MAX_NAMED_ROWS, Notes, name_rows
from dnaspde.files.tables.numbers import Cell, Gaps, doubt_codes, refusal
from dnaspde.files.tables.places import first_at_place
from dnaspde.files.tables.rows import Rows, read_rows
from dnaspde.files.tables.sheet import Sheet
from dnaspde.files.tables.text import other_format

DIGEST_ROWS = 2**16  # that are copied at once


@dataclass(frozen=True)
class Table:
    """The complete rows of a table.

    Attributes:
        path: Its file.
        rows: The number of each in the file, from 1.
        labels: Each one's place among the data, from 1. Points alone have their own numbers or
            names instead, if a column such as "id" has one for each.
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
        checksum = hashlib.sha256()
        columns = (self.points, self.values, self.noise, self.covariates)
        for start in range(0, len(self.rows), DIGEST_ROWS):
            numbers = np.column_stack([each[start : start + DIGEST_ROWS] for each in columns])
            checksum.update(numbers.astype("<f8").tobytes())
        return checksum.hexdigest()[:16]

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
        first = self.warn_of_repeats("Each place gets the mean of its values.")
        kept = first == np.arange(len(first))
        if kept.all():
            return self
        places = (np.cumsum(kept) - 1)[first]
        is_exact = self.noise == 0
        has_exact = np.bincount(places, is_exact) > 0
        weights = np.where(has_exact[places], is_exact, np.where(is_exact, 1, self.noise) ** -2.0)
        totals = np.bincount(places, weights)
        averaged = (self.values, *self.covariates.T)
        means = np.array([np.bincount(places, weights * each) / totals for each in averaged])
        return replace(
            self,
            rows=self.rows[kept],
            labels=self.labels[kept],
            points=self.points[kept],
            values=means[0],
            noise=np.where(has_exact, 0, totals**-0.5),
            covariates=means[1:].T,
            groups=None if self.groups is None else self.groups[kept],
        )

    def warn_of_repeats(self, outcome: str) -> Array:
        """Name the rows that share a place, and return for each row the first at its place."""
        first = first_at_place(self.points)
        repeated = np.flatnonzero(np.bincount(first) > 1)
        named = [
            f"{name_rows(self.rows[first == k])} at {format_point(self.points[k])}"
            for k in repeated[:MAX_NAMED_ROWS]
        ]
        if named:
            more = "; …" if len(repeated) > len(named) else ""
            warn(f"{self.path} repeats places: {'; '.join(named)}{more}. {outcome}", UserWarning)
        return first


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
    gaps = Gaps(columns.missing)
    notes = Notes()
    other = None
    try:
        data = read_without_bom(path)
        if other := other_format(data):
            if not columns.coordinates:
                raise ValueError("its columns were not named")
            notes.doubts.append(f"it is {other}, whose own codes for no value are not read.")
        sheet = Sheet(data, columns.named, gaps, notes)
        del data  # the sheet may have made a copy
        if path.suffix.lower() == ".dat" and not (has_values or columns.coordinates):
            _require_names(sheet)
        choice = choose_columns(sheet, columns, dimension, has_values, notes)
        table = _table(path, sheet, choice, columns, dimension, notes)
    except (ValueError, OSError) as error:
        cause = getattr(error, "strerror", None) or error
        if other:
            cause = f"it is {other}. Export its columns as CSV, with the coordinates of each row."
        kind = MissingColumnError if isinstance(error, MissingColumnError) else ValueError
        raise kind(f"Cannot read {path}: {cause}") from error
    for doubt in notes.doubts:
        warn(f"{path}: {doubt}", UserWarning)
    return table


def _require_names(sheet: Sheet) -> None:
    """Solvers write meshes and results with this ending too."""
    if not sheet.header.has_names:
        raise ValueError(
            "it has no header to show that it lists points. If it does, give their columns, as "
            "in --coordinates 1,2."
        )


def _table(
    path: Path, sheet: Sheet, choice: Choice, columns: Columns, dimension: int | None, notes: Notes
) -> Table:
    chosen = [*choice.axes, *choice.measured, *choice.covariates]
    headings = [sheet.headings[column] for column in chosen]
    grouping = [] if choice.group is None else [choice.group]
    read = read_rows(sheet, chosen, [*choice.labels, *grouping], notes)
    kept = _complete_rows(sheet, read, choice.group, notes)
    labels = _labels(sheet, read, choice.labels, notes)[kept]
    groups = read.labels[-1][kept] if grouping else None
    rows, numbers = read.rows[kept], read.numbers[kept]
    del read  # if rows were skipped, those were copies

    for heading, column in zip(headings, numbers.T):
        doubt_codes(column, rows, heading, notes)
    ends = np.cumsum([len(choice.axes), len(choice.measured)])
    points, measured, covariates = np.split(numbers, ends, axis=1)
    values, noise = [*measured.T, np.zeros(len(rows)), np.zeros(len(rows))][:2]
    if (noise < 0).any():
        raise ValueError(f"its noise is below 0 in {name_rows(rows[noise < 0])}.")
    if dimension is None and ends[0] == 3 and choice.measured and not np.ptp(points[:, -1]):
        points = points[:, :-1]
        notes.remarks.append(f"{headings[2]} is the same in all, and so no coordinate")
    axes = headings[: points.shape[1]]
    points = on_plane(points, rows, axes, columns.crs, bool(columns.coordinates), notes)
    what = f"values of {headings[ends[0]]}" if choice.measured else "points"
    return Table(
        path=path,
        rows=rows,
        labels=labels,
        points=points,
        values=values,
        noise=noise,
        description="; ".join([f"{len(rows)} {what} at ({', '.join(axes)})", *notes.remarks]),
        covariates=covariates,
        covariate_names=tuple(headings[ends[1] :]),
        groups=groups,
    )


def _complete_rows(sheet: Sheet, read: Rows, group: int | None, notes: Notes) -> Array | slice:
    """Select the rows that lack no number, and no group."""
    has_gap = np.isnan(read.numbers).any(axis=1)
    if group is not None:
        groups = read.labels[-1]
        distinct = np.unique(groups).tolist()
        if QUOTE in distinct:
            raise refusal(Cell(QUOTE, read.rows[groups == QUOTE][0], sheet.headings[group]))
        has_gap |= np.isin(groups, [each for each in distinct if str(each) in sheet.gaps])
    if has_gap.all():
        raise ValueError("none of its rows is complete.")
    if not has_gap.any():
        return slice(None)
    notes.remarks.append(f"{has_gap.sum()} skipped")
    notes.doubt_rows(f"skipped {has_gap.sum()} with a missing value: {{}}.", read.rows[has_gap])
    return ~has_gap


def _labels(sheet: Sheet, read: Rows, candidates: list[int], notes: Notes) -> Array:
    """The first column that gives each row a name of its own, or else their places from 1."""
    for labels in read.labels[: len(candidates)]:
        ordered = np.sort(labels)
        if (ordered[1:] != ordered[:-1]).all() and str(ordered[0]):
            return labels
    if candidates and (heading := sheet.headings[candidates[0]]):
        notes.remarks.append(f"numbered from 1, since {heading} does not tell them all apart")
    return np.arange(1, len(read.rows) + 1)
