"""Continuous outcomes: their margins, and their likelihood with or without selection."""
