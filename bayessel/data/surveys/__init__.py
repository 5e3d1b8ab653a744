"""Household surveys as they are delivered: DHS and PHIA files, read into a row for each eligible person."""

from bayessel.data.surveys.files import layout_of
from bayessel.data.surveys.official import coverage_table, official_table

__all__ = ["coverage_table", "layout_of", "official_table"]
