"""A copy of an Exodus file with a nodal or element variable added for each sample.

netCDF cannot lengthen a dimension, so the file is built anew. The samples get the same values at
each of its time steps, and one step if it has none.
"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.readers.parsing import NodeNumbering
from dnaspde.files.source import EXODUS_ENDINGS
from dnaspde.files.writers.for_solvers.values import FileValues, spread
from dnaspde.files.writers.hdf5 import Store

if TYPE_CHECKING:
    from netCDF4 import Dataset

MAX_NAME_BYTES = 32  # what all readers take


def check(values: FileValues) -> None:
    """Refuse a mesh from another kind of file, and a name that is taken or too long."""
    if len(values.names[-1].encode()) > MAX_NAME_BYTES:
        raise ValueError(f"A name in an Exodus file has at most {MAX_NAME_BYTES} bytes.")
    with _open_source(values) as source:
        names = source.variables.get(f"name_{_kind(values)}_var")
        rows = [] if names is None else names[:]
        values.require_new_names([row.tobytes().partition(b"\0")[0].decode() for row in rows])


def write(path: Path, values: FileValues, store: Store) -> None:
    """Write NaN for the nodes or cells that are not in the mesh."""
    from netCDF4 import Dataset

    kind = _kind(values)
    counter = f"num_{kind}_var"
    with _open_source(values) as source, Dataset(path, "w", format=source.data_model) as file:
        earlier = len(source.dimensions.get(counter, ()))
        _copy(source, file, {counter: earlier + store.finished})
        if not len(file.dimensions["time_step"]):
            file["time_whole"][0] = 0.0
        if "elem_var_tab" in file.variables and values.on_cells:
            file["elem_var_tab"][:, earlier:] = 1  # every block has the new variables

        has_older_layout = "coord" in source.variables and not getattr(source, "file_size", 0)
        if has_older_layout and not values.on_cells and not earlier:
            file.createVariable("vals_nod_var", "f8", ("time_step", counter, "num_nodes"))

        numbers = _own_numbers(source, "elem" if values.on_cells else "node")
        places = NodeNumbering(numbers).indices(values.numbers)
        for index, (name, sample) in enumerate(values.samples(store), earlier):
            _write_name(file, kind, index, name)
            whole = spread(sample, places, len(numbers))
            if values.on_cells:
                _write_by_block(file, index, whole)
            elif "vals_nod_var" in file.variables:  # the older layout, with all in one array
                file["vals_nod_var"][:, index] = np.tile(whole, (len(file["time_whole"]), 1))
            else:
                _write_variable(file, f"vals_nod_var{index + 1}", "num_nodes", whole)


def _kind(values: FileValues) -> str:
    return "elem" if values.on_cells else "nod"


def _open_source(values: FileValues) -> Dataset:
    path = values.source_ending_in(EXODUS_ENDINGS, "An Exodus output").path
    from netCDF4 import Dataset  # it is installed, since the mesh was read

    source = Dataset(path)
    source.set_auto_maskandscale(False)
    source.set_auto_chartostring(False)
    return source


def _copy(source: Dataset, file: Dataset, new_lengths: dict[str, int]) -> None:
    file.setncatts(source.__dict__)
    lengths = {
        name: None if dimension.isunlimited() else len(dimension)
        for name, dimension in source.dimensions.items()
    }
    for name, length in ({"time_step": None, "len_name": MAX_NAME_BYTES + 1} | lengths).items():
        file.createDimension(name, new_lengths.get(name, length))
    for name in new_lengths.keys() - lengths.keys():
        file.createDimension(name, new_lengths[name])
    for name, variable in source.variables.items():
        attributes = dict(variable.__dict__)
        fill = attributes.pop("_FillValue", None)
        copy = file.createVariable(name, variable.dtype, variable.dimensions, fill_value=fill)
        copy.setncatts(attributes)
    if "time_whole" not in file.variables:
        file.createVariable("time_whole", "f8", ("time_step",))
    file.set_auto_chartostring(False)
    for name, variable in source.variables.items():
        if variable.size:
            file[name][tuple(map(slice, variable.shape))] = variable[...]


def _own_numbers(source: Dataset, kind: str) -> Array:
    if f"{kind}_num_map" in source.variables:
        return source[f"{kind}_num_map"][:].astype(np.int64)
    return 1 + np.arange(len(source.dimensions["num_elem" if kind == "elem" else "num_nodes"]))


def _write_name(file: Dataset, kind: str, index: int, name: str) -> None:
    if f"name_{kind}_var" not in file.variables:
        file.createVariable(f"name_{kind}_var", "S1", (f"num_{kind}_var", "len_name"))
    names = file[f"name_{kind}_var"]
    names[index] = np.frombuffer(name.encode().ljust(names.shape[1], b"\0"), "S1")


def _write_by_block(file: Dataset, index: int, values: Array) -> None:
    start = 0
    for block in range(1, len(file.dimensions["num_el_blk"]) + 1):
        dimension = f"num_el_in_blk{block}"
        if dimension in file.dimensions:  # an empty block has none
            stop = start + len(file.dimensions[dimension])
            name = f"vals_elem_var{index + 1}eb{block}"
            _write_variable(file, name, dimension, values[start:stop])
            start = stop


def _write_variable(file: Dataset, name: str, dimension: str, values: Array) -> None:
    variable = file.createVariable(name, "f8", ("time_step", dimension))
    for step in range(len(file["time_whole"])):
        variable[step] = values
