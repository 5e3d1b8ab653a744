"""NUTS, with the PyMC graphs that it runs and their coordinates."""
