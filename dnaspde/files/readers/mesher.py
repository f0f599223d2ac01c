"""The program that meshes a .geo script: python mesher.py SCRIPT OUTPUT CELL_SIZE.

It runs as a process of its own, so that a script can neither end the caller's program nor touch
the caller's gmsh session. If it fails, the last line on its standard error gives the cause.
"""

import math
import sys

# More cells than this are taken for a cell size in the wrong unit, and refused before gmsh fills
# the memory. The limit is a judgement, not a measurement.
MAX_CELLS = 1e8


def mesh_script(script: str, output: str, cell_size: float) -> None:
    """Run a Gmsh script, mesh its geometry unless it has done so, and write a binary .msh file.

    Args:
        script: The path of the .geo file.
        output: The path of the .msh file.
        cell_size: The largest cell size, which replaces any mesh that the script has made; or 0
            to keep the script's own sizes.
    """
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise ValueError(
            f"meshing it needs gmsh, which did not load ({error}). Install it with "
            "`pip install gmsh` and `apt-get install libglu1-mesa libgl1 libxcursor1 libxft2 "
            "libxinerama1 libgomp1`."
        ) from None
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.open(script)
    dimension = gmsh.model.getDimension()
    if dimension < 1:
        raise ValueError("it defines no curve, surface or volume.")

    if cell_size:
        whole_model_box = gmsh.model.getBoundingBox(-1, -1)
        _check_cell_count(whole_model_box, dimension, cell_size)
        gmsh.model.mesh.clear()
        min_size = min(cell_size, gmsh.option.getNumber("Mesh.MeshSizeMin"))
        gmsh.option.setNumber("Mesh.MeshSizeMin", min_size)
        gmsh.option.setNumber("Mesh.MeshSizeMax", cell_size)
    is_meshed = len(gmsh.model.mesh.getElementTypes(dimension)) > 0
    if not is_meshed:
        gmsh.model.mesh.generate(dimension)

    # Gmsh saves only what is in a physical group, which may be the boundary alone.
    gmsh.option.setNumber("Mesh.SaveAll", not gmsh.model.getPhysicalGroups(dimension))
    gmsh.option.setNumber("Mesh.MshFileVersion", 4.1)
    gmsh.option.setNumber("Mesh.Binary", 1)
    gmsh.write(output)


def _check_cell_count(box: tuple[float, ...], dimension: int, cell_size: float) -> None:
    """Estimate the count from the bounding box: its lowest x, y, z, and then its highest."""
    sides = sorted(high - low for low, high in zip(box[:3], box[3:]))
    cell_count = math.prod(side / cell_size for side in sides[-dimension:])
    if cell_count > MAX_CELLS:
        raise ValueError(
            f"cell_size={cell_size:g} would give some {cell_count:.0e} cells, since the geometry "
            f"spans {sides[-1]:.3g}. Is the cell size in the same unit?"
        )


if __name__ == "__main__":
    try:
        mesh_script(sys.argv[1], sys.argv[2], float(sys.argv[3]))
    except Exception as error:  # gmsh raises nothing narrower
        sys.exit(" ".join(str(error).split()))
