"""A UGRID file as VTK's reader needs it: one topology of faces, with 32-bit indices."""

from pathlib import Path

import numpy as np

from dnaspde.files.readers.libraries.by_netcdf import netCDF4

NO_NODE = -1
Y_NAMES = ("latitude", "projection_y_coordinate")


def write_plain_copy(path: Path, copy: Path) -> None:
    """Write the nodes and faces of the file's first topology in two dimensions."""
    with netCDF4.Dataset(path) as file:
        topologies = file.get_variables_by_attributes(cf_role="mesh_topology")
        topology = next((each for each in topologies if int(each.topology_dimension) == 2), None)
        if topology is None:
            raise ValueError("it has no UGRID topology in two dimensions.")
        axes = [file[name] for name in topology.node_coordinates.split()[:2]]
        if getattr(axes[0], "standard_name", None) in Y_NAMES:
            axes.reverse()
        coordinates = [np.ma.filled(axis[:].astype(float), np.nan) for axis in axes]
        connectivity = file[topology.face_node_connectivity]
        faces = np.ma.masked_invalid(connectivity[:]) - int(getattr(connectivity, "start_index", 0))
        faces = np.maximum(faces.filled(NO_NODE), NO_NODE).astype(np.int32)
        if getattr(topology, "face_dimension", None) == connectivity.dimensions[1]:
            faces = faces.T

    with netCDF4.Dataset(copy, "w") as file:
        for name, length in zip(("node", "face", "corner"), (len(coordinates[0]), *faces.shape)):
            file.createDimension(name, length)
        topology = file.createVariable("mesh", "i4")
        topology.cf_role = "mesh_topology"
        topology.topology_dimension = np.int32(2)
        topology.node_coordinates = "x y"
        topology.face_node_connectivity = "faces"
        for name, values in zip("xy", coordinates):
            file.createVariable(name, "f8", ("node",))[:] = values
        connectivity = file.createVariable("faces", "i4", ("face", "corner"), fill_value=NO_NODE)
        connectivity.start_index = np.int32(0)
        connectivity[:] = faces
