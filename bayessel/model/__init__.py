"""A model as one value: latent terms, equations, a likelihood, priors and an estimand."""
