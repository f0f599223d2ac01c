"""Output files, written so that a stopped run loses no finished sample."""
