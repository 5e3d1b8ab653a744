"""The nested Laplace engine: a Gaussian approximation at each point of a grid, mixed by marginal likelihood."""
