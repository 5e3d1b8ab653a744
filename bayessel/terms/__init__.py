"""Formulas, and the design matrices and penalties they stand for."""
