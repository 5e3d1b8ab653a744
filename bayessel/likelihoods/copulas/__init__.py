"""Copulas and links, compiled to kernels that give log probabilities with their derivatives."""
