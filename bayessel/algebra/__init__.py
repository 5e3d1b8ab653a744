"""Designs as look-ups, the information matrix, and its dense and sparse factors."""
