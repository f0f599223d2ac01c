"""The variables of Exodus and UGRID files, through netCDF4, which unpacks and masks them."""

from pathlib import Path

import numpy as np

from dnaspde.files.arrays.contents import Contents
from dnaspde.files.readers.libraries.by_netcdf import numbers_of
from dnaspde.files.readers.libraries.netcdf import Dataset
from dnaspde.files.readers.libraries.ugrid import face_dimension


def read(path: Path, folder: Path, name: str) -> Contents:
    """Read the variable's first time step."""
    contents = Contents(name)
    with Dataset(path) as file:
        file.set_auto_chartostring(False)
        if path.suffix.lower() == ".nc":
            _read_ugrid(file, contents)
        else:
            _read_exodus(file, contents)
    return contents


def _read_exodus(file: Dataset, contents: Contents) -> None:
    nodal, elemental = (_wanted_variables(file, kind, contents) for kind in ("nod", "elem"))
    if not len(file.dimensions.get("time_step", ())):
        return
    for index in nodal:
        numbers = np.asarray(numbers_of(file, "node", len(file.dimensions["num_nodes"])))
        if "vals_nod_var" in file.variables:  # the older layout, with all in one array
            contents.add(False, numbers, file["vals_nod_var"][0, index - 1])
        else:
            contents.add(False, numbers, file[f"vals_nod_var{index}"][0])
    for index in elemental:
        numbers = np.asarray(numbers_of(file, "elem", len(file.dimensions["num_elem"])))
        for block in range(1, len(file.dimensions["num_el_blk"]) + 1):
            count = len(file.dimensions.get(f"num_el_in_blk{block}", ()))
            own, numbers = np.split(numbers, [count])
            if (key := f"vals_elem_var{index}eb{block}") in file.variables:
                contents.add(True, own, file[key][0])


def _wanted_variables(file: Dataset, kind: str, contents: Contents) -> list[int]:
    """Note the names of Exodus's variables of a kind. Return the wanted's places, from 1."""
    table = file.variables.get(f"name_{kind}_var")
    rows = np.ma.getdata([] if table is None else table[:])
    names = [row.tobytes().partition(b"\0")[0].decode(errors="replace").strip() for row in rows]
    return [index for index, name in enumerate(names, 1) if contents.note(name)]


def _read_ugrid(file: Dataset, contents: Contents) -> None:
    """A variable is on the nodes or faces if it has their dimension. Layers are components."""
    topologies = file.get_variables_by_attributes(cf_role="mesh_topology")
    topology = next(each for each in topologies if int(each.topology_dimension) == 2)
    faces = file[topology.face_node_connectivity]
    first = int(getattr(faces, "start_index", 0))
    of_nodes = file[topology.node_coordinates.split()[0]].dimensions[0]
    of_faces = faces.dimensions[face_dimension(file, topology) == faces.dimensions[1]]
    for on_cells, dimension in ((False, of_nodes), (True, of_faces)):
        for name, variable in file.variables.items():
            axes = variable.dimensions
            is_numeric = np.issubdtype(variable.dtype, np.number)
            if dimension in axes and is_numeric and variable is not faces and contents.note(name):
                steps = [1 if each != dimension and _is_time(file, each) else None for each in axes]
                values = np.moveaxis(variable[tuple(map(slice, steps))], axes.index(dimension), 0)
                contents.add(on_cells, first + np.arange(len(values)), values)


def _is_time(file: Dataset, dimension: str) -> bool:
    """By the units of its coordinate, as in the CF conventions, or else by custom."""
    has_dates = " since " in str(getattr(file.variables.get(dimension), "units", ""))
    return has_dates or "time" in dimension.lower() or file.dimensions[dimension].isunlimited()
