"""From a field to files and pictures: what `save`, `plot` and the command line share."""
