"""Which reader takes which file."""

import math
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from dnaspde.core.arguments import check_positive
from dnaspde.core.machine import TooLarge
from dnaspde.files.readers import msh
from dnaspde.files.readers.libraries.process import MissingLibrary, run_reader
from dnaspde.files.readers.node_ordering import from_vtk
from dnaspde.files.readers.raw_mesh import RawMesh
from dnaspde.files.readers.sizes import DECK_PARSING_BYTES, require_room_to_parse
from dnaspde.files.readers.xdmf.listing import Listing
from dnaspde.files.source import EXODUS_ENDINGS

LIBRARIES = ("meshio", "vtk", "gmsh", "netcdf")
SCRIPT_ENDING = ".geo"  # the only kind of file that is run, and that takes a cell size

# For each ending, in lower case, the readers to try in turn: one of the `LIBRARIES`, or a module
# of this package with a function `read(path)`. meshio comes before the others, which are optional.
READERS = {
    SCRIPT_ENDING: ("gmsh",),
    ".msh": ("msh",),
    ".xdmf": ("xdmf",),
    ".xmf": ("xdmf",),
    ".mesh": ("medit",),
    ".inp": ("abaqus",),
    ".bdf": ("nastran",),
    ".nas": ("nastran",),
    ".stl": ("surfaces.stl",),
    ".node": ("tetgen",),
    ".ele": ("tetgen",),
    **dict.fromkeys((".vtu", ".vtk", ".ply", ".obj"), ("meshio", "vtk")),
    **dict.fromkeys((".meshb", ".xml", ".xml.gz"), ("meshio",)),
    ".off": ("meshio", "surfaces.off"),
    ".med": ("meshio", "gmsh"),
    ".unv": ("gmsh",),
    **dict.fromkeys((".vtp", ".vts", ".vtr", ".vti", ".vtm", ".pvtu", ".pvtp", ".pvts"), ("vtk",)),
    ".cgns": ("vtk",),
    **dict.fromkeys((".nc", *EXODUS_ENDINGS), ("netcdf",)),
}
UNBOUNDED_ENDINGS = (SCRIPT_ENDING, ".vtm", ".pvtu", ".pvtp", ".pvts")  # they name other files

# The least memory that parsing takes, for each byte of a file. Formats that are not listed may hold
# results that are never read, or describe the mesh in a few words.
PARSING_BYTES = {
    **dict.fromkeys((".mesh", ".inp", ".bdf", ".nas"), DECK_PARSING_BYTES),
    ".msh": 3,  # which may be binary
    **dict.fromkeys((".xdmf", ".xmf", ".stl", ".node", ".ele"), 2),
    **dict.fromkeys((".vtu", ".vtk", ".ply", ".obj", ".meshb", ".off", ".xml", ".xml.gz"), 1),
}


def ending_of(path: Path) -> str:
    """Return the ending that tells a file's format, in lower case."""
    return ".xml.gz" if path.name.lower().endswith(".xml.gz") else path.suffix.lower()


def open_mesh(path: Path, cell_size: float | None = None, ranks: int = 1) -> RawMesh | Listing:
    """Hand a file to the readers for its ending, on the first of so many `ranks`.

    Returns:
        The mesh, or the listing of one that can be read in slices.

    Raises:
        ValueError: None can, or it would not fit. The message continues "Cannot read PATH: ".
        OSError: The file cannot be opened.
    """
    ending = ending_of(path)
    if not path.is_file():
        path.stat()  # raises the system's own reason, if the path is missing or out of reach
        raise ValueError("it is not a file.")
    if ending not in READERS:
        raise ValueError(f"its ending is not one of {', '.join(READERS)}.")
    if path.stat().st_size == 0:
        raise ValueError("it is empty.")
    require_room_to_parse(PARSING_BYTES.get(ending, 0) * path.stat().st_size, ranks)

    readers = list(READERS[ending])
    failures: list[ValueError] = []
    for reader in readers:
        try:
            with explaining_failures(path):
                if reader in LIBRARIES:
                    return _read_by_library(reader, path, cell_size)
                return import_module(f"{__package__}.{reader}").read(path)
        except msh.NeedsGmsh as error:
            failures.append(error)
            readers.append("gmsh")
        except ValueError as error:
            failures.append(error)
    if len(failures) > 1 and isinstance(failures[-1], MissingLibrary):
        raise ValueError(f"{failures[0]} If the file is sound, {failures[-1]}")
    raise failures[-1]


@contextmanager
def explaining_failures(path: Path) -> Iterator[None]:
    """Turn what a reader stumbles over into a ValueError that continues "Cannot read PATH: "."""
    try:
        yield
    except ValueError:  # which may be a MemoryError too
        raise
    except (IndexError, KeyError, OverflowError, RecursionError, TypeError) as error:
        raise ValueError(
            f"it is cut short, or is no valid {ending_of(path)} file ({error!r})."
        ) from None
    except MemoryError:
        raise ValueError("it would not fit in memory, or announces more than it holds.") from None


@contextmanager
def naming_the_file(path: Path) -> Iterator[None]:
    """Begin the message of a ValueError or an OSError with "Cannot read PATH: "."""
    try:
        yield
    except (ValueError, OSError) as error:
        cause = getattr(error, "strerror", None) or error
        kind = TooLarge if isinstance(error, TooLarge) else ValueError
        raise kind(f"Cannot read {path}: {cause}") from error


def checked_cell_size(path: Path, cell_size: float | None) -> float | None:
    """Return the cell size. Raise ValueError if it is not positive, or not for this file."""
    if cell_size is None:
        return None
    cell_size = check_positive("cell_size", cell_size)
    if path.suffix.lower() != SCRIPT_ENDING:
        raise ValueError(f"cell_size is for .geo files; {path} is meshed already.")
    return cell_size


def _read_by_library(library: str, path: Path, cell_size: float | None) -> RawMesh:
    size = math.inf if ending_of(path) in UNBOUNDED_ENDINGS else path.stat().st_size
    options: dict[str, Any] = {"cell_size": cell_size} if cell_size else {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        result = run_reader(library, path, folder, size, **options)
        if isinstance(result, Path):
            raw = msh.read(result)
            raw.as_msh = None if ending_of(path) == ".msh" else result.read_bytes()
            for notices in folder.glob("notice.txt"):
                raw.notices += notices.read_text().splitlines()
            return raw
    blocks = [block for block in result.blocks if block.cell != "point"]
    result.blocks = [replace(each, nodes=from_vtk(each.cell, each.nodes).nodes) for each in blocks]
    return result
