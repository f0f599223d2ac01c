"""Fitting a model to measurements by maximum likelihood. It needs neither DOLFINx nor MPI.

measurements    the checked data, and the design of their trend
layout          how the points lie; `variograms` adds what their values suggest
parameters      between models and vectors
likelihood      a model's score and gradient, from its `covariance` on `blocks` of the data,
                with `correlations` from tables
descent         from a vector to the nearest optimum
search          from the `starts` to the highest
intervals       the profiles around it
fit             all of that in turn, for a `result`
"""
