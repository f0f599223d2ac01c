"""Meshes in XDMF files, whatever their grids' names. meshio stops at time series.

A <Grid> has a <Geometry> for its points and a <Topology> for its cells. Their arrays are each a
<DataItem>, which holds the numbers as text or names a binary or HDF5 file.

    items       the arrays, of which any part can be read
    listing     where a mesh's arrays are, so that each rank can read its slice
    grids       from the XML to that listing
"""

from dnaspde.files.readers.xdmf.grids import read

__all__ = ["read"]
