"""Fay-Herriot models for areas with few respondents."""
