"""Fitting a model to measurements by maximum likelihood. It needs neither DOLFINx nor MPI.

`parameters` turns a model into a vector, `likelihood` scores it on the `blocks` of observations,
`search` finds the best, and `fit` reports it as a `result`.
"""
