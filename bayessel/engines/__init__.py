"""The ways to fit a model, each with a typed result, and the replicate runner."""
