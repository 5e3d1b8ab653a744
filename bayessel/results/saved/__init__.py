"""The saved format: one netCDF file, holding a JSON description and the arrays that it points to."""
