"""Geomview's OFF text, with any polygons and colours. meshio reads only bare triangles.

After the counts, a line for each node has its coordinates, and a line for each face has the number
of its corners and then those, from 0. Either may go on with a colour or a normal.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from dnaspde.files.readers.node_ordering import from_vtk
from dnaspde.files.readers.parsing import parse_numbers, read_without_bom
from dnaspde.files.readers.raw_mesh import RawMesh
from dnaspde.files.readers.surfaces.polygons import mesh_of_faces

HEADER = re.compile(rb"\s*(?:ST)?C?N?OFF\s*(\d+)\s+(\d+).*")


def read(path: Path) -> RawMesh:
    """Read an OFF file in three dimensions."""
    text = re.sub(rb"#.*", b"", read_without_bom(path))
    header = HEADER.match(text)
    if header is None:
        raise ValueError("it does not begin with OFF and its counts. Only text in 3D is read.")
    node_count, face_count = int(header[1]), int(header[2])
    lines = list(filter(None, map(bytes.split, text[header.end() :].splitlines())))
    vertices, faces = lines[:node_count], lines[node_count : node_count + face_count]
    points = parse_numbers(b" ".join(word for line in vertices for word in line[:3]), "A node")
    sizes = parse_numbers(b" ".join(line[0] for line in faces), "A face").astype(np.int64)
    corners = (word for line, size in zip(faces, sizes) for word in line[1 : 1 + size])
    nodes = parse_numbers(b" ".join(corners), "A face").astype(np.int64)
    if (len(points), len(faces), len(nodes)) != (3 * node_count, face_count, sizes.sum()):
        raise ValueError("it is cut short: it does not hold the nodes and faces that it announces.")
    raw = mesh_of_faces(points.reshape(-1, 3), nodes, sizes)
    raw.blocks = [replace(each, nodes=from_vtk(each.cell, each.nodes).nodes) for each in raw.blocks]
    return raw
