"""The binary model."""
