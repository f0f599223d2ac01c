"""Which writer takes which output file."""

from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

from dnaspde.core.machine import require_memory
from dnaspde.files.source import EXODUS_ENDINGS
from dnaspde.files.writers import npz, vtu, xdmf
from dnaspde.files.writers.contents import sample_names
from dnaspde.files.writers.for_solvers import abaqus, exodus, gmsh, table, vtk
from dnaspde.files.writers.for_solvers.values import FileValues
from dnaspde.files.writers.hdf5 import Store
from dnaspde.files.writers.layout import Layout

# These hold the run's settings, so `load` reads them and a finished run can be lengthened.
OWN_ENDINGS = (".xdmf", ".npz", ".vtu")
OWN_EXPORTERS = {".npz": npz.write, ".vtu": vtu.write}
FORMATS: dict[str, ModuleType] = {
    ".csv": table,
    ".msh": gmsh,
    ".inp": abaqus,
    **dict.fromkeys(EXODUS_ENDINGS, exodus),
}

# The memory that a file for a solver takes to put together, roughly.
BYTES_PER_EXPORTED_VALUE = 300
COPIES_OF_SOURCE = 3  # of the mesh's own file, where the output is a copy of that
COPYING_FORMATS = (vtk, gmsh, exodus)


class Format:
    """How a file is made from a store.

    Args:
        path: The file.
        into_mesh: Whether it must be a copy of the mesh's own file.

    Attributes:
        is_xdmf: Whether the file refers to its store, and so is not exported.
        is_own: Whether it is one of `OWN_ENDINGS`, and no copy. Those are exported in pieces. The
            others need the whole layout on one rank, but its cells only for values on those.

    Raises:
        ValueError: No format has that ending.
    """

    def __init__(self, path: Path, into_mesh: bool) -> None:
        self._ending = ending = path.suffix.lower()
        if ending not in (*OWN_ENDINGS, *FORMATS):
            endings = ", ".join([*OWN_ENDINGS, *FORMATS])
            raise ValueError(f"The output must end in {endings}, unlike {path}.")
        self._module = vtk if into_mesh and ending == ".vtu" else FORMATS.get(ending)
        if into_mesh and self._module not in COPYING_FORMATS:
            raise ValueError(f"Only a .vtu, .msh or Exodus mesh can be written into, not {path}.")
        self.is_xdmf = ending == ".xdmf"
        self.is_own = self._module is None

    def max_bytes(self, layout: Layout, count: int) -> int:
        """Estimate from above the file's size with so many samples, without its store.

        Raises:
            ValueError: The file must be a copy, and cannot be one of this layout's source.
        """
        if self._module:
            return self._module.max_bytes(FileValues.of(layout, names=()), count)
        if self.is_xdmf:
            return count * xdmf.STEP_BYTES
        if self._ending == ".vtu":
            return vtu.max_bytes(layout, count)
        return layout.max_mesh_bytes + count * layout.sample_bytes

    def require_room(self, layout: Layout) -> None:
        """Raise TooLarge if this rank could not put the file together from the ranks' parts."""
        if self.is_own or layout.comm.size == 1:
            return
        needed = BYTES_PER_EXPORTED_VALUE * layout.size
        if layout.source and self._module in COPYING_FORMATS:
            with suppress(OSError):  # `check` says that the file is gone
                needed += COPIES_OF_SOURCE * layout.source.path.stat().st_size
        remedy = "Write an .xdmf, .npz or .vtu file, which no rank has to hold."
        require_memory(needed, f"This {self._ending} output", remedy)

    def check(self, layout: Layout, meta: dict[str, Any]) -> str | None:
        """Return any warning on such samples, or raise ValueError if they cannot be written."""
        if self._module:
            values = FileValues.of(layout, sample_names(meta))
            notice = self._module.check(values)
            if layout.source and not values.source:
                notice = (
                    f"The values lie on neither the nodes nor the cells of {layout.source.path}. "
                    'So the numbers under "node" count the rows, and are not that file\'s.'
                )
            return notice
        if layout.dimension > 3 and self._ending != ".npz":
            raise ValueError("Points with four coordinates can be written to .npz or .csv only.")
        return None

    def export(self, path: Path, store: Store, layout: Layout) -> None:
        """Write the store's finished samples, of which there is at least one."""
        if self._module:
            self._module.write(path, FileValues.of(layout, sample_names(store.meta)), store)
        else:
            OWN_EXPORTERS[self._ending](path, store.contents())
