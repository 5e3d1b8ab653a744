"""Plots, maps and the HTML report. The families supply what is laid out here."""
