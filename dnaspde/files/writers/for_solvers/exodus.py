"""A copy of an Exodus file with a nodal or element variable added for each sample.

netCDF cannot lengthen a dimension, so the file is built anew. The samples get the same values at
each of its time steps, and one step if it has none.
"""

from __future__ import annotations

import itertools
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.readers.parsing import NodeNumbering
from dnaspde.files.source import EXODUS_ENDINGS
from dnaspde.files.writers.for_solvers.values import HEADING_BYTES, FileValues, spread
from dnaspde.files.writers.hdf5 import Store
from dnaspde.files.writers.layout import BYTES_PER_VALUE

if TYPE_CHECKING:
    from netCDF4 import Dataset

VARIABLE_KINDS = ("nod", "elem", "glo")  # at the nodes, on the elements, and global
MAX_NAME_BYTES = 32  # what all readers take
HDF5_VARIABLE_BYTES = 4096  # for a variable's structures in netCDF-4; measured as 3,200


class _Target(NamedTuple):
    """A variable, any indices between its step and its values, and which values it takes."""

    name: str
    indices: tuple[int, ...]
    part: slice


def check(values: FileValues) -> str | None:
    """Refuse a mesh from another kind of file, and a name that is taken or too long."""
    if len(values.names[-1].encode()) > MAX_NAME_BYTES:
        raise ValueError(f"A name in an Exodus file has at most {MAX_NAME_BYTES} bytes.")
    with _open_source(values) as source:
        values.require_new_names(_variable_names(source, _kind(values)))
        taken = [name for kind in VARIABLE_KINDS for name in _variable_names(source, kind)]
        values = values.for_every_listing()
        _, listed = _places(source, values)
    notices = (_notice_of_like_name(values, taken), values.notice_of_nan(listed))
    return " ".join(filter(None, notices)) or None


def _variable_names(source: Dataset, kind: str) -> list[str]:
    names = source.variables.get(f"name_{kind}_var")
    rows = [] if names is None else names[:]
    texts = (row.tobytes().partition(b"\0")[0].decode(errors="replace") for row in rows)
    return [text.strip() for text in texts]  # Fortran pads with blanks


def _notice_of_like_name(values: FileValues, taken: list[str]) -> str | None:
    """Such a file is valid, but a program may look a name up in any case and among all kinds."""
    assert values.source
    new = {name.casefold(): name for name in values.names}
    for name in taken:
        if name.casefold() in new:
            return (
                f"{values.source.path} has a variable {name!r}, which a solver may take for "
                f"the new {new[name.casefold()]!r} in its copy. Name the samples otherwise."
            )
    return None


def max_bytes(values: FileValues, count: int) -> int:
    """Each time step has all samples, also where they are NaN. The copy is not compressed."""
    with _open_source(values) as source:
        overhead = HDF5_VARIABLE_BYTES if source.disk_format == "HDF5" else HEADING_BYTES
        variables = source.variables.values()
        copied = sum(int(each.size) * np.dtype(each.dtype).itemsize for each in variables)
        copied += overhead * (len(variables) + len(source.dimensions))
        steps = max(1, len(source.dimensions.get("time_step", ())))
        listed = len(source.dimensions["num_elem" if values.on_cells else "num_nodes"])
        parts = len(_cell_blocks(source)) if values.on_cells else 1
    return copied + count * (BYTES_PER_VALUE * steps * listed + overhead * parts)


def write(path: Path, values: FileValues, store: Store) -> None:
    """Write NaN for the nodes or cells that are not in the mesh."""
    from dnaspde.files.writers.for_solvers.netcdf import NewDataset

    values = values.for_every_listing()
    try:
        with _open_source(values) as source, NewDataset(path, source.data_model) as file:
            counter = f"num_{_kind(values)}_var"
            earlier = len(source.dimensions.get(counter, ()))
            _define_copy(source, file, {counter: earlier + store.finished})
            indices = range(earlier, earlier + store.finished)
            targets = _define_samples(source, file, values, indices)
            file.end_definitions()
            _fill_copy(source, file)
            _fill_samples(source, file, values, store, targets)
    except RuntimeError as error:  # as netCDF4 reports a full disk
        raise OSError(str(error)) from error


def _kind(values: FileValues) -> str:
    return "elem" if values.on_cells else "nod"


def _open_source(values: FileValues) -> Dataset:
    path = values.source_ending_in(EXODUS_ENDINGS, "An Exodus output").path
    from netCDF4 import Dataset  # it is installed, since the mesh was read

    source = Dataset(path)
    source.set_auto_maskandscale(False)
    source.set_auto_chartostring(False)
    return source


def _define_copy(source: Dataset, file: Dataset, new_lengths: dict[str, int]) -> None:
    file.setncatts(source.__dict__)
    lengths = {
        name: None if dimension.isunlimited() else len(dimension)
        for name, dimension in source.dimensions.items()
    }
    defaults = {"time_step": None, "len_name": MAX_NAME_BYTES + 1}
    for name, length in (defaults | lengths | new_lengths).items():
        file.createDimension(name, length)
    for name, variable in source.variables.items():
        attributes = dict(variable.__dict__)
        fill = attributes.pop("_FillValue", None)
        copy = file.createVariable(name, variable.dtype, variable.dimensions, fill_value=fill)
        copy.setncatts(attributes)
    if "time_whole" not in file.variables:
        file.createVariable("time_whole", "f8", ("time_step",))


def _define_samples(
    source: Dataset, file: Dataset, values: FileValues, indices: range
) -> list[list[_Target]]:
    """Return where each sample goes. `indices` are their places among the variables of a kind."""
    kind = _kind(values)
    counter = f"num_{kind}_var"
    if f"name_{kind}_var" not in file.variables:
        file.createVariable(f"name_{kind}_var", "S1", (counter, "len_name"))

    def define(name: str, dimension: str, part: slice) -> _Target:
        file.createVariable(name, "f8", ("time_step", dimension))
        return _Target(name, (), part)

    if values.on_cells:
        blocks = _cell_blocks(source).items()
        return [
            [define(f"vals_elem_var{k + 1}eb{b}", f"num_el_in_blk{b}", part) for b, part in blocks]
            for k in indices
        ]
    has_older_layout = "coord" in source.variables and not getattr(source, "file_size", 0)
    if has_older_layout and not indices.start:
        file.createVariable("vals_nod_var", "f8", ("time_step", counter, "num_nodes"))
    if "vals_nod_var" in file.variables:  # the older layout, with all in one array
        return [[_Target("vals_nod_var", (k,), slice(None))] for k in indices]
    return [[define(f"vals_nod_var{k + 1}", "num_nodes", slice(None))] for k in indices]


def _fill_copy(source: Dataset, file: Dataset) -> None:
    file.set_auto_maskandscale(False)
    file.set_auto_chartostring(False)
    for name, variable in source.variables.items():
        if variable.size:
            file[name][tuple(map(slice, variable.shape))] = variable[...]
    if not len(file.dimensions["time_step"]):
        file["time_whole"][0] = 0.0


def _fill_samples(
    source: Dataset, file: Dataset, values: FileValues, store: Store, targets: list[list[_Target]]
) -> None:
    from dnaspde.files.writers.for_solvers.netcdf import put

    names = file[f"name_{_kind(values)}_var"]
    earlier = len(names) - len(targets)
    if "elem_var_tab" in file.variables and values.on_cells:
        file["elem_var_tab"][:, earlier:] = 1  # every block has the new variables
    steps = range(len(file.dimensions["time_step"]))
    places, count = _places(source, values)
    for index, (name, sample) in enumerate(values.samples(store)):
        names[earlier + index] = np.frombuffer(name.encode().ljust(names.shape[1], b"\0"), "S1")
        whole = spread(sample, places, count)
        for target, step in itertools.product(targets[index], steps):
            start = (step, *target.indices, 0)
            put(file[target.name], start, np.array(whole[target.part], ndmin=len(start)))


def _places(source: Dataset, values: FileValues) -> tuple[Array, int]:
    """Return the place of each value among the file's nodes or cells, and how many those are."""
    kind, counter = ("elem", "num_elem") if values.on_cells else ("node", "num_nodes")
    count = len(source.dimensions[counter])
    if f"{kind}_num_map" not in source.variables:
        return values.numbers - 1, count
    numbers = source[f"{kind}_num_map"][:].astype(np.int64)
    return NodeNumbering(numbers).indices(values.numbers), count


def _cell_blocks(source: Dataset) -> dict[int, slice]:
    """Return which of all cells each block has. The blocks count from 1."""
    blocks = {}
    start = 0
    for block in range(1, len(source.dimensions["num_el_blk"]) + 1):
        if dimension := source.dimensions.get(f"num_el_in_blk{block}"):  # an empty block has none
            blocks[block] = slice(start, start + len(dimension))
            start += len(dimension)
    return blocks
