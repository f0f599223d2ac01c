"""The XML half of an XDMF series: one step for each finished sample of a store."""

import json
import os
from collections.abc import Sequence
from html import escape
from pathlib import Path

from dnaspde.files.writers.atomic import atomic_write
from dnaspde.files.writers.hdf5 import Store, store_path

# XDMF's name for a cell type with that many nodes.
TOPOLOGY_TYPES = {
    ("point", 1): "Polyvertex",
    ("interval", 2): "Polyline",
    ("interval", 3): "Edge_3",
    ("triangle", 3): "Triangle",
    ("triangle", 6): "Triangle_6",
    ("quadrilateral", 4): "Quadrilateral",
    ("quadrilateral", 9): "Quadrilateral_9",
    ("tetrahedron", 4): "Tetrahedron",
    ("tetrahedron", 10): "Tetrahedron_10",
    ("hexahedron", 8): "Hexahedron",
    ("hexahedron", 27): "Hexahedron_27",
}
STEP_BYTES = 800  # of the XML for a sample; about 650 with short names
FOOTER = b"</Grid>\n</Domain>\n</Xdmf>\n"
EMPTY_SERIES = b'<?xml version="1.0"?>\n<Xdmf Version="3.0"><Domain/></Xdmf>\n'


class XdmfSeries:
    """An .xdmf file that shows a store's finished samples as the steps of a time series.

    Making it writes the file anew. The file is complete XML after every call.
    """

    def __init__(self, path: Path, store: Store) -> None:
        self._path = path
        self._store = store
        self._store_name = _store_name_in_xml(store_path(path).name)
        # These are the same in every step.
        self._mesh_xml = self._topology() + self._geometry()
        self._centring = "Cell" if "centres" in store.file else "Node"
        self._sample_shape = _sample_shape(store)

        self._step_count = store.finished
        with atomic_write(path) as draft, draft.open("wb") as file:
            file.write(self._header().encode())
            file.writelines(self._step(index).encode() for index in range(self._step_count))
            file.write(FOOTER)

    def update(self) -> None:
        """Add the steps that the store has finished since the last call."""
        with self._path.open("r+b", buffering=0) as file:
            while self._step_count < self._store.finished:
                step = self._step(self._step_count).encode()
                footer_offset = file.seek(-len(FOOTER), os.SEEK_END)
                # Growing the file first means that a full disk leaves only blanks at its end.
                file.seek(0, os.SEEK_END)
                blanks = b" " * len(step)
                while blanks:
                    byte_count = file.write(blanks)
                    blanks = blanks[byte_count:]
                os.pwrite(file.fileno(), step + FOOTER, footer_offset)
                self._step_count += 1

    def _header(self) -> str:
        meta = json.dumps(self._store.meta)
        return (
            '<?xml version="1.0" encoding="utf-8"?>\n<Xdmf Version="3.0">\n<Domain>\n'
            f'<Information Name="dnaspde" Value="{escape(meta)}"/>\n'
            '<Grid Name="samples" GridType="Collection" CollectionType="Temporal">\n'
        )

    def _topology(self) -> str:
        file = self._store.file
        meta = self._store.meta
        if "cells" not in file:  # a large grid, which is written as a structured mesh
            shape = meta["shape"]
            return (
                f'<Topology TopologyType="{len(shape)}DSMesh" Dimensions="{_dimensions(shape)}">'
                "</Topology>\n"
            )
        dataset = "straight_cells" if "straight_cells" in file else "cells"
        cell_count, nodes_per_cell = file[dataset].shape
        topology_type = TOPOLOGY_TYPES[meta["cell"], nodes_per_cell]
        cells = self._data_item(dataset, "Int", (cell_count, nodes_per_cell))
        return (
            f'<Topology TopologyType="{topology_type}" NumberOfElements="{cell_count}" '
            f'NodesPerElement="{nodes_per_cell}">{cells}</Topology>\n'
        )

    def _geometry(self) -> str:
        points = self._data_item("points", "Float", self._store.file["points"].shape)
        return f'<Geometry GeometryType="XYZ">{points}</Geometry>\n'

    def _step(self, index: int) -> str:
        meta = self._store.meta
        if "names" not in meta:
            attributes = self._attribute(meta["name"], index)
        elif index == 0:  # fields with names of their own are shown side by side
            attributes = "".join(self._attribute(name, k) for k, name in enumerate(meta["names"]))
        else:
            return ""
        time = meta["times"][index] if "times" in meta else index
        return (
            f'<Grid Name="sample" GridType="Uniform">\n<Time Value="{time}"/>\n{self._mesh_xml}'
            f"{attributes}</Grid>\n"
        )

    def _attribute(self, name: str, index: int) -> str:
        values = self._data_item(f"samples/{index}", "Float", self._sample_shape)
        return (
            f'<Attribute Name="{escape(name)}" AttributeType="Scalar" '
            f'Center="{self._centring}">{values}</Attribute>\n'
        )

    def _data_item(self, dataset: str, data_type: str, shape: Sequence[int]) -> str:
        return (
            f'<DataItem Dimensions="{_dimensions(shape)}" DataType="{data_type}" '
            f'Precision="8" Format="HDF">{self._store_name}:/{dataset}</DataItem>'
        )


def _store_name_in_xml(name: str) -> str:
    # VTK drops blanks and accented letters from the start of a name.
    starts_with_visible_ascii = "!" <= name[0] <= "~"
    return escape(name if starts_with_visible_ascii else f"./{name}")


def _sample_shape(store: Store) -> Sequence[int]:
    """Return the shape that XDMF expects of a sample: flat, except on a structured mesh."""
    if "cells" not in store.file:
        return store.meta["shape"]
    if "centres" in store.file:
        return (len(store.file["cells"]),)
    return (len(store.file["points"]),)


def _dimensions(shape: Sequence[int]) -> str:
    return " ".join(map(str, shape))
