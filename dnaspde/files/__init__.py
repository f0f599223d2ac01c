"""Reading mesh files, writing samples, and loading the samples again."""
