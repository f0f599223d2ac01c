"""The readers of mesh files, one module for each format.

`formats` picks a reader by the file's ending. The reader turns the file into a `RawMesh`, `cleanup`
reduces that to one block of valid cells, and `read_mesh`, in files/meshes.py, distributes it.
Only `xdmf` may return a `Listing` instead, from which each rank reads a slice of the `RawMesh`.

If one of the `libraries` reads a new format, enter its ending there and in `READERS`. Otherwise:

1. Write a module here with a function `read(path: Path) -> RawMesh`. surfaces/stl.py is the
   shortest example, and medit.py the shortest with boundary groups.
2. Add its ending and the module's name to `READERS` in formats.py.
3. List the ending in docs/meshes.md, and read such a file in tests/files/test_more_formats.py.

`read` runs on one rank, and is given a file that exists and is not empty. It must:

- Keep the points in the file's order, which is also the order of the output.
- Give cells as indices into those points, from 0, with each cell's nodes in Basix's order.
- Give a boundary group as a `CellBlock` of facets with `groups` set, or in `node_groups`.
- Raise `ValueError` for a bad file, in words that continue "Cannot read PATH: ", such as "it has
  no nodes." What deserves only a warning goes into `notices`.

It need not pick out the domain's cells, drop repeated ones, split mixed ones or check their volume.

We parse `abaqus`, `medit`, `msh`, `nastran`, `surfaces`, `tetgen` and `xdmf` ourselves. These serve
all:

    raw_mesh        `RawMesh` and `CellBlock`, and the joining of a mesh's pieces
    parsing         text, numbers and node numbers from a file's bytes
    includes        a deck's text with the files that it includes
    node_ordering   from VTK's or Gmsh's order of a cell's nodes to Basix's
    cleanup         from a `RawMesh` to the domain's cells, by way of the next four
    slices          arrays of which each rank holds a slice
    checks          cells that are concave or lie in each other, and which hang together
    serendipity     the centre nodes that some quadratic cells lack
    splitting       mixed cells, prisms and pyramids as simplices
    sizes           the refusal of a mesh that would not fit in memory
"""
