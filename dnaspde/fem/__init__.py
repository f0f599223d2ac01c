"""Fields on finite-element meshes. Importing this package starts MPI."""

import dnaspde.fenics  # noqa: F401  (loads DOLFINx, or says how to get it)
