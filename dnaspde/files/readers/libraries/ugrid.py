"""UGRID's meshes of faces, with the names of the UGRID conventions 1.0.

VTK's reader would drop corners from a table of faces that is more than four wide.
"""

import re
from pathlib import Path

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.readers.libraries.netcdf import Dataset, Variable
from dnaspde.files.readers.raw_mesh import RawMesh
from dnaspde.files.readers.surfaces.polygons import mesh_of_faces

NO_NODE = -1
Y_NAMES = ("latitude", "grid_latitude", "projection_y_coordinate")
Y_UNITS = ("degrees_north", "degree_north", "degrees_n", "degree_n", "degreesn", "degreen")
LATITUDE_NAME = re.compile(r"(?i)(?<![a-z])(?:node|nav|x)?lat(?:itude)?s?(?![a-z])")
HALF_TURN = 180  # degrees


def read_ugrid(path: Path) -> RawMesh:
    """Read the file's first topology in two dimensions. Its numbers count from `start_index`."""
    with Dataset(path) as file:
        topologies = file.get_variables_by_attributes(cf_role="mesh_topology")
        planar = [each for each in topologies if int(each.topology_dimension) == 2]
        if not planar:
            raise ValueError("it has no UGRID topology in two dimensions.")
        topology = planar[0]
        axes = [file[name] for name in topology.node_coordinates.split()[:2]]
        if _text(axes[0], "standard_name") in Y_NAMES or _text(axes[0], "units") in Y_UNITS:
            axes.reverse()
        points = np.column_stack([np.ma.filled(axis[:].astype(float), np.nan) for axis in axes])

        connectivity = file[topology.face_node_connectivity]
        first = int(getattr(connectivity, "start_index", 0))
        faces = np.ma.filled(np.ma.masked_invalid(connectivity[:]).astype(int) - first, NO_NODE)
        if face_dimension(file, topology) == connectivity.dimensions[1]:
            faces = faces.T
        is_corner = faces >= 0
        raw = mesh_of_faces(points, faces[is_corner], is_corner.sum(axis=1), first)

        if len(planar) > 1:
            raw.notices.append(
                f"it has {len(planar)} meshes of faces, and only {topology.name} was read."
            )
        units = _text(axes[1], "units")
        if units.startswith("degree") or _text(axes[1], "standard_name").endswith("latitude"):
            _check_angles(raw, np.degrees(points) if units.startswith("rad") else points)
        elif _is_called_latitude(axes[1]):
            _check_angles(raw, points)
        elif _is_called_latitude(axes[0]):  # a name is too little to change the axes' order
            _check_angles(raw, points[:, ::-1], east="y")
    return raw


def _text(variable: Variable, attribute: str) -> str:
    return str(getattr(variable, attribute, "")).strip().lower()


def _is_called_latitude(axis: Variable) -> bool:
    names = f"{axis.name} {_text(axis, 'long_name')}"
    units = _text(axis, "units")
    return (not units or units.startswith("deg")) and bool(LATITUDE_NAME.search(names))


def face_dimension(file: Dataset, topology: Variable) -> str | None:
    """The name that the topology gives, or else that of its faces' coordinates."""
    names = getattr(topology, "face_coordinates", "").split()
    known = [file[name].dimensions[0] for name in names if name in file.variables]
    return getattr(topology, "face_dimension", known[0] if known else None)


def _check_angles(raw: RawMesh, degrees: Array, east: str = "x") -> None:
    """Longitude and latitude are kept, so that the user's other coordinates still fit."""
    latitudes = degrees[np.isfinite(degrees[:, 1]), 1]
    if not len(latitudes) or np.abs(latitudes).max() > HALF_TURN:  # lengths, whatever their name
        return
    for block in raw.blocks:
        is_torn = np.ptp(degrees[block.nodes, 0], axis=1) > HALF_TURN
        if is_torn.any():
            raise ValueError(
                f"its face {np.asarray(block.numbers)[is_torn][0]} lies across a pole or the end "
                "of the longitudes. Project the mesh, or give its nodes on a sphere as x, y and z."
            )
    middle = (latitudes.min() + latitudes.max()) / 2
    raw.notices.append(
        "its longitudes and latitudes are taken as axes of a plane, so lengths are angles too. "
        f"At its middle a degree of longitude is {np.cos(np.radians(middle)):.3g} times as long as "
        f"one of latitude. Divide the length along {east} by that, or project the mesh."
    )
