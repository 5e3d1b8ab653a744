"""Prevalence when people refuse the test: copula selection models."""
