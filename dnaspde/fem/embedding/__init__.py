"""The methods that draw on a box around the mesh, and interpolate to it."""
