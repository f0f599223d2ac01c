"""Meshes through gmsh: it runs a .geo script, or converts a mesh to a .msh file of version 4.1."""

import math
import re
from pathlib import Path

import numpy as np

from dnaspde.files.readers.libraries.med import check_med
from dnaspde.files.readers.libraries.process import MissingLibrary
from dnaspde.files.readers.libraries.unv import check_unv
from dnaspde.files.readers.parsing import read_without_bom

try:
    import gmsh
except (ImportError, OSError) as error:
    raise MissingLibrary(
        f"it needs gmsh, which did not load ({error}). Install it with `pip install gmsh` and "
        "`apt-get install libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libgomp1`."
    ) from None

# More cells than this are taken for a size in the wrong unit, and refused before gmsh fills the
# memory. The limit is a judgement, not a measurement.
MAX_CELLS = 1e8
TRIAL_COARSENING = 1000  # of the curves' cells, in a trial that shows what size a field asks for
MIN_TRIAL_CELLS = 20  # on an average curve; with fewer, the trial shows only gmsh's least counts
SIZE_ALLOWANCE = 1.2  # by which a curve's cells may exceed the size that was asked for

NOTICE_FILE = "notice.txt"
MSH_START = re.compile(rb"\$(MeshFormat|NOD)\b")  # gmsh runs any other .msh file as a script


def read(path: Path, folder: Path, cell_size: float | None = None) -> Path:
    """Write the mesh to a binary .msh file in the folder, and return that.

    Args:
        path: A .geo script, or a .msh, .med or .unv file.
        folder: For the result, and for `NOTICE_FILE`, in which each line is a warning.
        cell_size: For a script, the largest cell size. It replaces any mesh that the script makes.
    """
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        if path.suffix.lower() == ".geo":
            _mesh_script(path, folder, cell_size)
        else:
            _open_mesh(path, folder)
    except Exception as error:  # gmsh raises nothing narrower
        raise ValueError(str(error)) from None

    # Gmsh saves only what is in a physical group, which may be the boundary alone.
    is_grouped = path.suffix.lower() == ".geo" and gmsh.model.getPhysicalGroups(_dimension())
    gmsh.option.setNumber("Mesh.SaveAll", not is_grouped)
    gmsh.option.setNumber("Mesh.MshFileVersion", 4.1)
    gmsh.option.setNumber("Mesh.Binary", 1)
    output = folder / f"{folder.name}.msh"  # a name that no linked file has
    gmsh.write(str(output))
    return output


def _dimension() -> int:
    return int(gmsh.model.getDimension())


def _open_mesh(path: Path, folder: Path) -> None:
    """Open a copy, since gmsh would also run a script of options that lies beside the file."""
    ending = path.suffix.lower()
    data = read_without_bom(path)
    if ending == ".msh" and not MSH_START.match(data):
        raise ValueError("it is not a Gmsh mesh: it does not begin with $MeshFormat.")
    copy = folder / f"mesh{ending}"
    copy.write_bytes(data)
    notices = check_med(copy) if ending == ".med" else []
    gmsh.merge(str(copy))
    if ending == ".unv":
        labels = np.concatenate([[], *gmsh.model.mesh.getElements()[1]])
        notices = check_unv(data, labels, _dimension())
    (folder / NOTICE_FILE).write_text("\n".join(notices))


def _mesh_script(path: Path, folder: Path, cell_size: float | None) -> None:
    gmsh.open(str(_script_without_bom(path, folder)))
    dimension = _dimension()
    if dimension < 1:
        raise ValueError("it defines no curve, surface or volume.")
    if cell_size:
        _check_cell_count(cell_size, f"cell_size={cell_size:g}")
        gmsh.model.mesh.clear()
        min_size = min(cell_size, gmsh.option.getNumber("Mesh.MeshSizeMin"))
        gmsh.option.setNumber("Mesh.MeshSizeMin", min_size)
        gmsh.option.setNumber("Mesh.MeshSizeMax", cell_size)
    if len(gmsh.model.mesh.getElementTypes(dimension)) == 0:
        size = _coarsest_size()
        _check_cell_count(size, f"its cell size of {size:.2g}")
        gmsh.model.mesh.generate(dimension)

    longest = _curve_cell_lengths().max(initial=0)
    if cell_size and longest > SIZE_ALLOWANCE * cell_size:
        (folder / NOTICE_FILE).write_text(
            f"its cells are up to {longest:.3g} long, in spite of cell_size={cell_size:g}. The "
            "script overrides that, by Mesh.MeshSizeFactor or by transfinite curves."
        )


def _coarsest_size() -> float:
    """About the size of the largest cells that the script asks for, found without meshing it."""
    factor = gmsh.option.getNumber("Mesh.MeshSizeFactor")
    sizes = [gmsh.option.getNumber("Mesh.MeshSizeMax")]
    at_points = gmsh.model.mesh.getSizes(gmsh.model.getEntities(0))
    if len(at_points) and min(at_points) > 0 and gmsh.option.getNumber("Mesh.MeshSizeFromPoints"):
        sizes.append(max(at_points))
    if len(gmsh.model.mesh.field.list()):
        gmsh.option.setNumber("Mesh.MeshSizeFactor", TRIAL_COARSENING * factor)
        gmsh.model.mesh.generate(1)
        lengths = _curve_cell_lengths()
        if len(lengths) > MIN_TRIAL_CELLS * len(gmsh.model.getEntities(1)):
            sizes.append(lengths.max() / TRIAL_COARSENING / factor)
        gmsh.model.mesh.clear()
        gmsh.option.setNumber("Mesh.MeshSizeFactor", factor)
    return float(factor * max(min(sizes), gmsh.option.getNumber("Mesh.MeshSizeMin")))


def _curve_cell_lengths() -> np.ndarray:
    tags = gmsh.model.mesh.getElements(1)[1]
    lengths = [gmsh.model.mesh.getElementQualities(each, "maxEdge") for each in tags]
    return np.concatenate([[], *lengths])


def _check_cell_count(size: float, cause: str) -> None:
    """Estimate the count from the bounding box: its lowest x, y, z, and then its highest."""
    box = gmsh.model.getBoundingBox(-1, -1)
    sides = sorted(high - low for low, high in zip(box[:3], box[3:]))
    cell_count = math.prod(side / size for side in sides[-_dimension() :])
    if cell_count > MAX_CELLS:
        raise ValueError(
            f"{cause} would give some {cell_count:.0e} cells, since the geometry spans "
            f"{sides[-1]:.3g}. Is the cell size in the same unit?"
        )


def _script_without_bom(path: Path, folder: Path) -> Path:
    """The script itself, or a copy in `folder` if its encoding or line ends would stop gmsh."""
    text = read_without_bom(path)
    if text == path.read_bytes():
        return path
    scripts = folder / "scripts"
    scripts.mkdir()
    for neighbour in path.parent.iterdir():  # which the script may include
        (scripts / neighbour.name).symlink_to(neighbour)
    copy = scripts / f".{folder.name}.geo"
    copy.write_bytes(text)
    return copy
