"""Equations, priors, information and the PyMC graph of any model with additive predictors."""
