"""All of the package's C. `build.load_kernel` compiles a file on first use, and loads it."""
