"""Fields on finite-element meshes. Importing this package starts MPI, if DOLFINx is there."""

from contextlib import suppress

with suppress(ImportError):  # `coupled` has its path here, and serves grids and points without it
    import dnaspde.fenics  # noqa: F401
