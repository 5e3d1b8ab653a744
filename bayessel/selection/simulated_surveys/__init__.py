"""Simulated household surveys, written as DHS and PHIA deliver theirs. No person or place in them is real."""
