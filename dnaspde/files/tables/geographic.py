"""Longitudes and latitudes, which are no coordinates of a plane until they are projected."""

import importlib

import numpy as np

from dnaspde.core.arguments import Array


def projected(points: Array, crs: str) -> Array:
    """Project the first two coordinates, which are degrees east and north in WGS 84."""
    try:
        pyproj = importlib.import_module("pyproj")
    except ImportError:
        raise ValueError("--crs needs pyproj: pip install pyproj") from None
    try:
        transformer = pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True)
        plane = transformer.transform(*points.T[:2], errcheck=True)
    except pyproj.exceptions.ProjError as error:
        raise ValueError(f"--crs {crs}: {error}") from None
    return np.column_stack([*plane, points[:, 2:]])
