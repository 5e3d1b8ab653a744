"""Regression to the mean in studies that enrol people for being at risk."""
