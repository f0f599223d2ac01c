"""Named arrays on the nodes or cells of a mesh's file.

Each format's module has a function `read` that returns `Contents`, with the numbers that the mesh's
reader gives the nodes and cells. The modules `by_…` run in a process of their own, as those of
readers/libraries/ do. `formats` picks a module, and `functions` puts the values on the mesh.
"""
