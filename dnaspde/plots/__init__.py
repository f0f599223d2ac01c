"""Pictures of fields and of studies. Importing a module here loads Matplotlib, which is slow."""
