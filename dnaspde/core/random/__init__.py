"""Standard normals that depend on the seed and the sample's index alone."""
