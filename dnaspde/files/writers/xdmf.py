"""The XML half of an XDMF series: one step for each finished sample of a store."""

import json
import os
from html import escape
from pathlib import Path

from dnaspde.files.writers.atomic import atomic_write
from dnaspde.files.writers.hdf5 import Store

TOPOLOGIES = {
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
FOOTER = b"</Grid>\n</Domain>\n</Xdmf>\n"


class Series:
    """The file is complete XML after every call."""

    def __init__(self, path: Path, store: Store) -> None:
        self._path, self._store = path, store
        heavy = Path(store.file.filename).name
        # VTK drops blanks and accented letters from the start of a name.
        self._heavy = escape(heavy if "!" <= heavy[0] <= "~" else f"./{heavy}")
        points = len(store.file["points"])
        if "cells" in store.file:
            cells = "straight_cells" if "straight_cells" in store.file else "cells"
            count, nodes = store.file[cells].shape
            topology = (
                f'"{TOPOLOGIES[store.meta["cell"], nodes]}" NumberOfElements="{count}" '
                f'NodesPerElement="{nodes}">{self._item(cells, "Int", count, nodes)}'
            )
        else:
            shape = store.meta["shape"]
            topology = f'"{len(shape)}DSMesh" Dimensions="{" ".join(map(str, shape))}">'
        self._mesh = (
            f"<Topology TopologyType={topology}</Topology>\n"
            f'<Geometry GeometryType="XYZ">{self._item("points", "Float", points, 3)}</Geometry>\n'
        )
        on_cells = "centres" in store.file
        self._centre = "Cell" if on_cells else "Node"
        self._shape: list[int] = [count if on_cells else points] if "cells" in store.file else shape
        meta = json.dumps(store.meta)
        header = (
            '<?xml version="1.0" encoding="utf-8"?>\n<Xdmf Version="3.0">\n<Domain>\n'
            f'<Information Name="dnaspde" Value="{escape(meta)}"/>\n'
            '<Grid Name="samples" GridType="Collection" CollectionType="Temporal">\n'
        )
        self._steps = store.finished
        with atomic_write(path) as draft, draft.open("wb") as file:
            file.write(header.encode())
            file.writelines(self._step(index).encode() for index in range(self._steps))
            file.write(FOOTER)

    def update(self) -> None:
        """Add the steps that the store has finished since the last call."""
        with self._path.open("r+b", buffering=0) as file:
            while self._steps < self._store.finished:
                text = self._step(self._steps).encode() + FOOTER
                end = file.seek(-len(FOOTER), os.SEEK_END)
                # Growing the file first means that a full disk leaves only blanks at its end.
                file.seek(0, os.SEEK_END)
                blanks = b" " * (len(text) - len(FOOTER))
                while blanks:
                    blanks = blanks[file.write(blanks) :]
                os.pwrite(file.fileno(), text, end)
                self._steps += 1

    def _step(self, index: int) -> str:
        values = self._item(f"samples/{index}", "Float", *self._shape)
        return (
            f'<Grid Name="sample" GridType="Uniform">\n<Time Value="{index}"/>\n{self._mesh}'
            f'<Attribute Name="{escape(self._store.meta["name"])}" AttributeType="Scalar" '
            f'Center="{self._centre}">{values}</Attribute>\n</Grid>\n'
        )

    def _item(self, name: str, kind: str, *shape: int) -> str:
        return (
            f'<DataItem Dimensions="{" ".join(map(str, shape))}" DataType="{kind}" '
            f'Precision="8" Format="HDF">{self._heavy}:/{name}</DataItem>'
        )
