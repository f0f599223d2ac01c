"""A collar: cells beyond the mesh's boundary, which exist only in the matrices.

A boundary reflects because nothing lies beyond it. Here a column of prisms stands on each boundary
facet (`facets`). A column has a metric at each depth but no coordinates (`columns`), so it needs
no mesher and cannot run into another shore. `cells` numbers the prisms and gives their matrices.

Distances are in units of 1/κ, in coordinates in which the model is isotropic.
"""
