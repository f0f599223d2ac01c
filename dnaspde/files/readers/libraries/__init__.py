"""Reading meshes with their formats' own libraries, each in a process of its own.

A bad file may crash a library, hang it or make it fill the memory; gmsh is under the GPL; and a
.geo script may do anything. So `process` starts one of the modules `by_…` as a program, with limits
on its time and memory, and takes its result back.

Each has a function `read(path, folder, **options)`, where `folder` is for scratch files. It returns
a `RawMesh` with the cells' nodes in VTK's order, or the path of a .msh file. They must not import
DOLFINx, which would start MPI.
"""
