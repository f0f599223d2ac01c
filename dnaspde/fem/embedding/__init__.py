"""The methods that draw a field on a box around the mesh, and interpolate it to the dofs."""
