"""Reading meshes; writing samples and pictures."""
