"""Output files, written so that a stopped run loses no finished sample.

A `Layout` says at which points the values are stored, and in which order. Each rank has a block
of it. `Output` puts each sample into an HDF5 file, the *store*, as soon as it is drawn, and every
rank writes its own block there. An .xdmf file refers to its store, which stays beside it. The other
`formats` are exported from the store, by the first rank, when the run ends.

docs/output.md describes the formats. Every later release must be able to read them.
"""
