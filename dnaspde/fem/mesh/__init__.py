"""The geometry and dofs of a DOLFINx mesh, in terms that do not depend on its partition."""
