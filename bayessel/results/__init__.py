"""What a model returns: fits, draws, estimands, prediction onto new tables, and the saved format."""
