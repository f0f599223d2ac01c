"""Longitudes and latitudes, which are no coordinates of a plane until they are projected."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.tables.names import DEGREES, LATITUDE, LONGITUDE, coordinates_flag, is_named
from dnaspde.files.tables.notes import Notes, name_rows

if TYPE_CHECKING:
    import pyproj

DECIMALS = 6  # of projected coordinates, whose last bits depend on the processor
AREA_MARGIN = 10  # degrees beyond a projection's area of use, where its scale is off by over 1%
# Columns x and y are suspected of degrees if they cover this few, this far from the equator.
MAX_SUSPECT_SPAN = 5
MIN_SUSPECT_LATITUDE = 15
MIN_SUSPECT_ROWS = 10


def on_plane(
    points: Array,
    rows: Array,
    headings: Sequence[str],
    crs: str | None,
    are_named: bool,
    notes: Notes,
) -> Array:
    """Project the points if they are in degrees, or say that they are taken as they are.

    Args:
        points: Shape (rows, dimension). Only the first two coordinates can be degrees.
        rows: Their numbers in the file.
        headings: Those of the coordinates.
        crs: The system to project to, if the user gave one.
        are_named: Whether the user chose these columns.
        notes: Gets what was done.

    Raises:
        ValueError: They are degrees, and the user has not said what to do with them.
    """
    if points.shape[1] < 2:
        if crs:
            raise ValueError("--crs needs two coordinates, a longitude and a latitude.")
        return points
    pair = headings[:2]
    is_swapped = is_named(pair[0], LATITUDE) and is_named(pair[1], LONGITUDE)
    east, north = points.T[1::-1] if is_swapped else points.T[:2]
    is_on_globe = (east >= -180) & (east <= 360) & (north >= -90) & (north <= 90)
    may_be_degrees = is_on_globe.mean() > 0.5
    is_said = any(is_named(each, LONGITUDE, LATITUDE) or DEGREES.search(each) for each in pair)
    both = " and ".join(pair)

    if crs and may_be_degrees:
        if not is_on_globe.all():
            raise ValueError(f"{both} are no degrees in {name_rows(rows[~is_on_globe])}.")
        return np.column_stack([_projected(east, north, crs, notes), points[:, 2:]])
    if crs:
        _projection(crs)
        notes.remarks.append(f"taken to be in {crs} already")
    if not may_be_degrees:
        if is_said and not are_named:
            notes.doubts.append(f"{both} are too large for degrees, so they are taken as a plane.")
        return points

    if is_said or (not are_named and _look_like_degrees(east, north, pair)):
        advice = f"Project them with --crs, such as --crs {_utm_zone(east, north)}."
        if not are_named and is_named(pair[0], LONGITUDE):
            flag = coordinates_flag(headings)
            raise ValueError(f"{both} are degrees. {advice} If they are not, pass {flag}.")
        share = np.cos(np.radians(np.median(north)))
        notes.doubts.append(
            f"{both} {'are' if is_said else 'may be'} degrees, and are taken as a plane, though a "
            f"degree east is {share:.2f} of a degree north there. {advice}"
        )
    return points


def _look_like_degrees(east: Array, north: Array, headings: Sequence[str]) -> bool:
    """A site's own coordinates start near 0, and those of a map are far larger."""
    has_unit = any(heading.endswith((")", "]")) for heading in headings)
    if has_unit or len(north) < MIN_SUSPECT_ROWS:
        return False
    is_small = all(0 < np.ptp(each) < MAX_SUSPECT_SPAN for each in (east, north))
    return is_small and np.abs(north).min() > MIN_SUSPECT_LATITUDE and bool((north % 1).any())


def _utm_zone(east: Array, north: Array) -> str:
    zone = int((np.median(east) + 180) % 360 // 6) + 1
    return f"EPSG:{(32600 if np.median(north) >= 0 else 32700) + zone}"


def _projection(crs: str) -> "pyproj.CRS":
    try:
        import pyproj
    except ImportError:
        raise ValueError("--crs needs pyproj. Install it with `pip install pyproj`.") from None
    try:
        system = pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise ValueError(f"--crs {crs} is no known system. Give one such as EPSG:32632.") from None
    if not system.is_projected:
        raise ValueError(f"--crs takes the projection to use, and {crs} ({system.name}) is none.")
    return system


def _projected(east: Array, north: Array, crs: str, notes: Notes) -> Array:
    system = _projection(crs)
    from pyproj import Transformer

    transformer = Transformer.from_crs("EPSG:4326", system, always_xy=True)
    plane = np.column_stack(transformer.transform(east, north))
    advice = f"These points lie in the zone {_utm_zone(east, north)}, if the longitude is first."
    if not np.isfinite(plane).all():
        raise ValueError(f"{crs} does not reach all its points. {advice}")
    if area := system.area_of_use:
        width = (area.east - area.west) % 360 or 360
        is_beside = (east - area.west + AREA_MARGIN) % 360 > width + 2 * AREA_MARGIN
        is_beyond = (north < area.south - AREA_MARGIN) | (north > area.north + AREA_MARGIN)
        if (is_beside | is_beyond).any():
            notes.doubts.append(f"{crs} is made for another area, and distorts lengths. {advice}")
    notes.remarks.append(f"projected to {crs}, whose unit is the {system.axis_info[0].unit_name}")
    return plane.round(DECIMALS)
