"""What is read back from an output file, whatever its format."""

from typing import Any, NamedTuple

from dnaspde.core.arguments import Array

FORMAT_VERSION = 1  # of all output formats; see docs/output.md


class LaterFormatError(Exception):
    """A file has a format version that this release does not know."""

    def __init__(self, version: int) -> None:
        super().__init__(version)
        self.version = version


def require_known_format(meta: dict[str, Any]) -> None:
    """Raise LaterFormatError if the file with these settings is from a later release."""
    if meta["format_version"] > FORMAT_VERSION:
        raise LaterFormatError(meta["format_version"])


def sample_names(meta: dict[str, Any]) -> list[str]:
    """Return what each of a run's samples is called, in a format that has an array for each."""
    if "names" in meta:  # fields that are no samples, such as a mean and a standard deviation
        return meta["names"]
    if meta["count"] == 1:
        return [meta["name"]]
    return [f"{meta['name']}_{index}" for index in range(meta["count"])]


class MeshArrays(NamedTuple):
    """The arrays of an output file that describe its mesh or grid.

    Attributes:
        nodes: Coordinates, shape (nodes, dimension), or padded with zeros to (nodes, 3).
        cells: Shape (cells, nodes per cell), in VTK's order. None for a large grid.
        node_index: Each node's position in the mesh file, or -1. None for a grid.
        centres: The cells' centres if the values belong to the cells, and otherwise None.
    """

    nodes: Array
    cells: Array | None
    node_index: Array | None
    centres: Array | None

    @property
    def value_points(self) -> Array:
        """The point at which each of a sample's values lies."""
        return self.nodes if self.centres is None else self.centres


class FileContents(NamedTuple):
    """A file's mesh, its samples with shape (finished, values), and the settings of its run."""

    mesh: MeshArrays
    samples: Array
    meta: dict[str, Any]
