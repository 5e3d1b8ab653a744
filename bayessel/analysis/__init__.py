"""Analysis files: reading one, running it, and delivering its results."""
