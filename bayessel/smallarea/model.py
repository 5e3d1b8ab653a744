"""The small-area model."""
