"""One module for each kind of mesh file. Each gives the Contents of a path."""
