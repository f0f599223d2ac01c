"""A DOLFINx mesh's geometry and degrees of freedom, described alike on any partition."""
