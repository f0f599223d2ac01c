"""What each of a table's columns is for: as the user says, or as its heading and cells show."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dnaspde.core.arguments import suggestion
from dnaspde.files.tables import names
from dnaspde.files.tables.names import first_word, is_named, plain, stem
from dnaspde.files.tables.notes import Notes
from dnaspde.files.tables.numbers import is_measurement, is_number
from dnaspde.files.tables.places import first_at_place
from dnaspde.files.tables.rows import read_rows
from dnaspde.files.tables.sheet import Sheet

MIN_COUNTED_ROWS = 5  # among fewer, measurements may count up by chance
DATE = re.compile(r"\d\d?\.\d\d?\.\d+")
ILL_WRITTEN = re.compile(
    r"[$€£(]?[-+]?\d[\d.,'’\s]*(%|\)|[^\W\d][\w/]*)?"
)  # as in "1 250" and "5 ppm"


class MissingColumnError(ValueError):
    """A table has no column of a name that the user gave."""


@dataclass(frozen=True)
class Columns:
    """What the user has said of a table. A column is named by its heading or its place from 1.

    Attributes:
        coordinates: The columns of the axes.
        value: That of the measurements.
        noise: That of their errors.
        covariates: Columns that the mean depends on. They are no values, and may be axes.
        group: A column of labels that tie rows together, such as a borehole's name.
        missing: Numbers or words that stand for no value.
        crs: The system to which longitudes and latitudes are projected.
        is_3d: Whether the problem is known to have three axes, so that an elevation is one.
    """

    coordinates: Sequence[str] | None = None
    value: str | None = None
    noise: str | None = None
    covariates: Sequence[str] = ()
    group: str | None = None
    missing: Sequence[str] = ()
    crs: str | None = None
    is_3d: bool = False

    @property
    def named(self) -> list[str]:
        """All the names."""
        given = (*(self.coordinates or ()), self.value, self.noise, *self.covariates, self.group)
        return [name for name in given if name]


class Choice(NamedTuple):
    """The columns' places, from 0.

    Attributes:
        axes: Those of the coordinates.
        measured: That of the values and any of their noise, or none for points alone.
        covariates: In the user's order.
        group: That of the groups, if one was named.
        labels: Those that may give each point a name of its own, the best first.
    """

    axes: list[int]
    measured: list[int]
    covariates: list[int]
    group: int | None
    labels: list[int]


def choose_columns(
    sheet: Sheet, columns: Columns, dimension: int | None, has_values: bool, notes: Notes
) -> Choice:
    """Find the columns that were not named.

    Raises:
        ValueError: One is lacking, or there are several candidates.
    """
    return _Chooser(sheet, columns, dimension, notes).choice(has_values)


def _is_reading(text: str) -> bool:
    return is_measurement(text) and not DATE.fullmatch(text)


class _Chooser:
    def __init__(self, sheet: Sheet, columns: Columns, dimension: int | None, notes: Notes) -> None:
        self._sheet = sheet
        self._headings = sheet.headings
        self._columns = columns
        self._dimension = dimension
        self._notes = notes
        self._taken: list[int | None] = []
        self._covariates: list[int] = []

    def choice(self, has_values: bool) -> Choice:
        columns = self._columns
        covariates = list(map(self._named, columns.covariates))
        group = self._named(columns.group) if columns.group else None
        axes = list(map(self._named, columns.coordinates or ()))
        self._covariates = covariates
        self._taken = [*covariates]
        value = self._named(columns.value) if columns.value else self._found(names.VALUE_NAMES)
        noise = self._named(columns.noise) if columns.noise else self._found(names.NOISE_NAMES)
        self._taken = [value, noise]  # a coordinate may be a covariate too

        needs_value = has_values and value is None
        found = [] if axes else self._axes_by_name()
        self._taken += [*covariates, group]  # a section's boreholes may go by their x
        if not axes and self._goes_by_place(found):
            axes, last = self._axes_by_place(needs_value)
            value, found = last if needs_value else value, []
        axes = axes or found[: self._dimension]
        if not axes or len(axes) != (self._dimension or len(axes)):
            wanted = f"{self._dimension} coordinates like the domain" if self._dimension else ""
            raise ValueError(
                f"it needs {wanted or 'coordinates'}, in columns such as x and y, and has "
                f"{self._listed()}. Name them with --coordinates."
            )
        if has_values and value is None:
            value = self._only_other_column(axes)
            axes = [axis for axis in axes if axis != value]
        if len(found) == len(names.AXIS_NAMES) and found[-1] != value:
            axes = self._with_or_without_height(found)

        measured = [k for k in (value, noise) if k is not None and has_values]
        chosen = [*axes, *measured, *(each for each in covariates if each not in axes)]
        if len(set(chosen)) < len(chosen):
            raise ValueError("one of its columns was named for two purposes.")
        return Choice(axes, measured, covariates, group, [] if has_values else self._labels(chosen))

    def _named(self, name: str) -> int:
        for spelling in (str, plain, stem):
            found = [k for k, each in enumerate(self._headings) if spelling(each) == spelling(name)]
            if len(found) > 1:
                raise ValueError(f"it has {len(found)} columns {name!r}. Name one by its place.")
            if found:
                return found[0]
        if name.isdecimal() and 1 <= int(name) <= len(self._headings):
            return int(name) - 1
        if not self._sheet.header.is_aligned:  # a GeoEAS name may go on with a description
            found = [k for k, each in enumerate(self._headings) if first_word(each) == plain(name)]
            if len(found) == 1:
                return found[0]
        hint = suggestion(name, self._headings)
        raise MissingColumnError(f"it has no column {name!r}, only {self._listed()}.{hint}")

    def _found(self, patterns: Sequence[str]) -> int | None:
        """The free column with the first of these names that any has."""
        for pattern in patterns:
            found = [k for k in self._free() if is_named(self._headings[k], pattern)]
            if len(found) > 1:
                flags = "--coordinates or --value"
                raise ValueError(f"it has the columns {self._listed(found)}. Choose with {flags}.")
            if found:
                return found[0]
        return None

    def _free(self) -> list[int]:
        return [k for k in range(len(self._headings)) if k not in self._taken]

    def _listed(self, columns: Sequence[int] | None = None) -> str:
        chosen = range(len(self._headings)) if columns is None else columns
        headings = [self._headings[k] for k in chosen if self._headings[k]]
        return f"{('; ' if ',' in ''.join(headings) else ', ').join(headings):.300}"

    def _axes_by_name(self) -> list[int]:
        """All coordinates that the header names, of which a domain may have fewer."""
        x, y, z = map(self._found, names.AXIS_NAMES)
        axes = [axis for axis in (x, y, z) if axis is not None]
        suffice = len(axes) >= self._dimension if self._dimension else (x, y) != (None, None)
        if suffice and not self._columns.crs:
            return axes
        *plane, height = ([pattern] for pattern in names.LONG_AXIS_NAMES)
        globe = [[pattern] for pattern in names.GLOBE_NAMES]
        for patterns in (
            (globe, names.AXIS_NAMES[:2], plane) if self._columns.crs else (plane, globe)
        ):
            pair = [k for k in map(self._found, patterns) if k is not None]
            # A single borehole may give its place in every row.
            is_one_place = z is not None and all(len(set(self._sheet.sample(k))) == 1 for k in pair)
            if len(set(pair)) == 2 and (self._dimension or not is_one_place):
                z = self._found(height) if z is None else z
                return pair if z is None else [*pair, z]
        return axes

    def _goes_by_place(self, found: list[int]) -> bool:
        """Whether there are no names, or only a list of them that leaves no other reading."""
        header = self._sheet.header
        if header.is_aligned or not header.has_names:
            return not header.has_names
        if self._dimension:
            return len(found) < self._dimension >= len(self._headings) - 1
        return not found and len(self._headings) <= len(names.AXIS_NAMES) + 1

    def _axes_by_place(self, needs_value: bool) -> tuple[list[int], int | None]:
        """The coordinates come first, after any names, and the values last."""
        has_names = len(self._headings) > 1 and not any(map(is_number, self._sheet.sample(0)))
        axes = [k for k in self._free() if k >= has_names]
        value = axes.pop() if needs_value and axes else None
        if len(axes) > 1 and axes[-1] - axes[0] >= len(axes):
            return [], value
        if self._sheet.header.has_names:
            self._notes.doubts.append(f"{self._listed(axes)} are taken for the coordinates.")
        elif len(axes) > len(names.AXIS_NAMES):
            self._notes.doubts.append(
                f"{len(axes)} columns are taken for coordinates. Name fewer with --coordinates."
            )
        elif len(axes) > 1 and self._counts_up(axes[0]):
            self._notes.doubts.append(
                f"column {axes[0] + 1} is taken for a coordinate, though it counts the rows. If it "
                "is none, name the others with --coordinates."
            )
        return axes, value

    def _with_or_without_height(self, found: list[int]) -> list[int]:
        """Settle whether the third coordinate is an axis, and say where commands would differ."""
        height = self._headings[found[-1]]
        is_elevation = "elevation" in stem(height)
        is_covariate = found[-1] in self._covariates
        is_axis = (
            not (is_elevation or is_covariate) or self._columns.is_3d or self._is_plainly_3d(found)
        )
        is_taken = self._dimension == len(found) if self._dimension else is_axis
        axes = found if is_taken else found[: self._dimension or -1]
        flag = names.coordinates_flag(
            [self._headings[k] for k in (axes if self._dimension else found)]
        )
        is_expected = self._dimension or (is_elevation and is_covariate)
        if is_taken == is_axis and (is_taken or is_expected):
            if not is_taken:
                self._notes.remarks.append(f"{height} is no coordinate")
        elif not self._dimension:
            self._notes.doubts.append(
                f"{height} is not taken for a coordinate, since few rows lie above one another. If "
                f"it is one, pass {flag}."
            )
        elif self._varies(found[-1]):
            self._notes.doubts.append(
                f"{height} is {'' if is_taken else 'not '}taken for a coordinate, since the domain "
                f"has {self._dimension}. For a model that suits it, give `fit` {flag}."
            )
        return axes

    def _is_plainly_3d(self, axes: list[int]) -> bool:
        """Whether most rows lie above or below another, as in boreholes and unlike stations."""
        try:
            points = read_rows(self._sheet, axes, (), Notes()).numbers
        except ValueError:  # if that is due to another column, it is reported when that is read
            return False
        points = points[~np.isnan(points).any(axis=1)]
        first = first_at_place(points[:, :-1])
        has_levels = np.bincount(first, points[:, -1] != points[first, -1]) > 0
        return bool(2 * has_levels[first].sum() > len(points))

    def _varies(self, column: int) -> bool:
        seen: set[str] = set()
        for block in self._sheet.blocks():
            seen.update(block.cells[:, column])
            if len(seen) > 1:
                return True
        return False

    def _only_other_column(self, axes: list[int]) -> int:
        """The one column of measurements that is left. A z that is no coordinate counts last."""
        z = self._found(names.AXIS_NAMES[-1])
        left = [k for k in self._free() if k not in (*axes, z) and not self._is_label(k)]
        numeric = [k for k in left if self._is_mostly(_is_reading, k)]
        # These are refused once they are read, with the cell that is at fault.
        ill_written = (
            [] if numeric else [k for k in left if self._is_mostly(ILL_WRITTEN.fullmatch, k)]
        )
        spare = self._other_coordinates(axes)
        others = [k for k in numeric if not self._may_be_label(k) and k not in spare]
        may_give_up_z = not self._dimension and len(axes) > 1 and not self._columns.coordinates
        if not others and z is not None and (z not in axes or may_give_up_z):
            others = [z]
        others = others or numeric or ill_written
        if len(others) != 1:
            listed = self._listed(others or None)
            raise ValueError(
                f"it is not clear which column has the values: {listed}. Pass --value."
            )
        value = others[0]
        doubt = None
        if self._may_be_label(value) or self._counts_up(value):
            doubt = "though it may number the rows"
        elif passed_over := [k for k in numeric + ill_written if k not in (value, *spare)]:
            doubt = f"and not {self._listed(passed_over)}"
        if doubt:
            self._notes.doubts.append(
                f"{self._headings[value]} is taken for the values, {doubt}. Choose with --value."
            )
        return value

    def _is_mostly(self, is_like: Callable[[str], object], column: int) -> bool:
        """Judge a column by the first block in which it is not empty."""
        for block in self._sheet.blocks():
            cells = map(str.strip, block.cells[:, column])
            if texts := [cell for cell in cells if cell not in self._sheet.gaps]:
                # A column that is mostly one code, such as MISS, still holds measurements.
                words = [text for text in texts if not is_like(text)]
                is_coded = len(set(words)) == 1 and len(set(texts)) > MIN_COUNTED_ROWS
                return 2 * len(words) < len(texts) or is_coded
        return False

    def _other_coordinates(self, axes: list[int]) -> list[int]:
        """The longitude and latitude beside x and y, or the reverse."""
        is_on_globe = is_named(self._headings[axes[0]], *names.GLOBE_NAMES)
        patterns = names.LONG_AXIS_NAMES[:2] if is_on_globe else names.GLOBE_NAMES
        pair = [k for k in self._free() if is_named(self._headings[k], *patterns)]
        return pair if len(pair) == len(patterns) else []

    def _is_label(self, column: int) -> bool:
        heading = stem(self._headings[column])
        return bool(names.LABEL_NAME.fullmatch(heading) or names.RECORD_NAME.fullmatch(heading))

    def _may_be_label(self, column: int) -> bool:
        if names.LIKELY_LABEL_NAME.fullmatch(stem(self._headings[column])):
            return all(
                cell.isdecimal() or not is_number(cell) for cell in self._sheet.sample(column)
            )
        return column == 0 and self._counts_up(column)

    def _counts_up(self, column: int) -> bool:
        cells = self._sheet.sample(column)
        if len(cells) < MIN_COUNTED_ROWS or not all(map(str.isdecimal, cells)):
            return False
        return bool((np.diff([*map(float, cells)]) == 1).all())

    def _labels(self, chosen: list[int]) -> list[int]:
        """Those that are called labels come before those that seem so, and numbers before text."""
        ranks = {}
        for column in set(range(len(self._headings))) - set(chosen):
            cells = self._sheet.sample(column)
            is_text = column == 0 and not any(map(is_number, cells))
            if self._is_label(column) or self._may_be_label(column) or is_text:
                is_usual = names.LABEL_NAME.fullmatch(stem(self._headings[column]))
                is_whole = all(map(str.isdecimal, cells))
                ranks[column] = (not self._is_label(column), not is_whole, not is_usual, column)
        return sorted(ranks, key=ranks.__getitem__)
