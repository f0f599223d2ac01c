"""Conditioning a field on observations.

`observations` checks the user's data, `placement` finds them among the dofs, and `posterior`
chooses one of two methods:

- They become linear equations in the field's values, by interpolation or by `between_nodes`, and
  `conditioning` corrects each sample to meet those, with dense matrices.
- `sparse` draws a `joint` field at the observations and the dofs, and corrects its normals by
  `iteration`. Its variance comes from `local` kriging.

For some models `global_mean` then replaces the mean.
"""
