"""The selection model."""
