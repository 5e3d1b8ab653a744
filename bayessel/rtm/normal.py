"""The normal model."""
