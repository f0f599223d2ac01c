"""Conditioning a field on observations.

`observations` checks the user's data. They become linear equations in the field's values, by
interpolation or by `between_nodes`, and `conditioning` corrects each sample to meet those.
For some models `global_mean` then replaces the mean.
"""
