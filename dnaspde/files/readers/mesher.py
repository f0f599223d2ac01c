"""The program that meshes a .geo script: python mesher.py SCRIPT OUTPUT CELL_SIZE.

It runs as a process of its own, so that a script can neither end the caller's program nor touch
the caller's gmsh session.
"""

import math
import sys

MAX_CELLS = 1e8


def mesh_script(script: str, output: str, cell_size: float) -> None:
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
        box = gmsh.model.getBoundingBox(-1, -1)
        sides = sorted(high - low for low, high in zip(box[:3], box[3:]))[-dimension:]
        if (cells := math.prod(side / cell_size for side in sides)) > MAX_CELLS:
            raise ValueError(
                f"cell_size={cell_size:g} would give some {cells:.0e} cells, since the geometry "
                f"spans {sides[-1]:.3g}. Is the cell size in the same unit?"
            )
        gmsh.model.mesh.clear()
        smallest = min(cell_size, gmsh.option.getNumber("Mesh.MeshSizeMin"))
        gmsh.option.setNumber("Mesh.MeshSizeMin", smallest)
        gmsh.option.setNumber("Mesh.MeshSizeMax", cell_size)
    if not len(gmsh.model.mesh.getElementTypes(dimension)):
        gmsh.model.mesh.generate(dimension)
    # Gmsh saves only what is in a physical group, which may be the boundary alone.
    gmsh.option.setNumber("Mesh.SaveAll", not gmsh.model.getPhysicalGroups(dimension))
    gmsh.option.setNumber("Mesh.MshFileVersion", 4.1)
    gmsh.option.setNumber("Mesh.Binary", 1)
    gmsh.write(output)


if __name__ == "__main__":
    try:
        mesh_script(sys.argv[1], sys.argv[2], float(sys.argv[3]))
    except Exception as error:  # gmsh raises nothing narrower
        sys.exit(" ".join(str(error).split()))
