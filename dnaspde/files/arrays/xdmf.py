"""The <Attribute> elements on the nodes or cells of an XDMF file's first mesh."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from dnaspde.files.arrays.contents import Contents
from dnaspde.files.readers.xdmf.grids import (
    CONVERTED,
    XINCLUDE,
    first_mesh,
    numbered_counts,
    parse_xml,
)
from dnaspde.files.readers.xdmf.items import DataItems

# The path of the grid whose topology a step of a series includes, as DOLFINx and meshio write it.
INCLUDED_GRID = re.compile(r"xpointer\((?:/Xdmf)?(/.*)/[^/]*Topology[^/]*\)")


def read(path: Path, name: str) -> Contents:
    """Read the first attribute of this name on each piece's nodes, and on its cells."""
    root = parse_xml(path)
    if root.find(f"Domain/Information[@Name='{CONVERTED}']") is not None:
        raise ValueError("`dnaspde convert` wrote it, and keeps no arrays. Read the original.")
    items = DataItems(root, path.parent)
    contents = Contents(name)
    firsts = np.zeros(2, int)
    for piece in first_mesh(root):
        grids = [grid for grid in root.iter("Grid") if _has_cells_of(grid, piece, root, items)]
        attributes = [items.resolve(each) for grid in grids for each in grid.findall("Attribute")]
        counts = numbered_counts(piece, items)
        for centre, first, count in zip(("node", "cell"), firsts, counts):
            centred = [each for each in attributes if each.get("Center", "node").lower() == centre]
            steps = [each for each in centred if contents.note(each.get("Name", ""))]
            if steps:
                item = steps[0].findall("DataItem")[0]
                if item.get("Function"):
                    raise ValueError(f"its array {name!r} is a formula. Save the values.")
                contents.add(centre == "cell", first + np.arange(count), items.find(item).read())
        firsts += counts
    return contents


def _has_cells_of(grid: Element, piece: Element, root: Element, items: DataItems) -> bool:
    """Tell whether a grid is the piece, or refers to or includes its topology and geometry."""
    if grid.find("Topology") is not None:
        parts = [*grid.findall("Topology"), *grid.findall("Geometry")]
        return all(items.resolve(own) is items.resolve(piece.findall(own.tag)[0]) for own in parts)
    pointers = [each.get("xpointer", "") for each in grid.findall(XINCLUDE) if not each.get("href")]
    paths = [found[1] for found in map(INCLUDED_GRID.fullmatch, pointers) if found]
    try:
        return any(root.find(f".{path}") is piece for path in paths)
    except SyntaxError:  # ElementTree knows only a part of XPath
        return False
