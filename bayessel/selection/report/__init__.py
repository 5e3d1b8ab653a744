"""The plots and prose of this family's report."""
