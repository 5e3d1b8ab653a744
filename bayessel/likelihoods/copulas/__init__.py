"""Copulas and links, compiled to kernels that give log probabilities with their derivatives.

A copula is a formula on numbers that carry their derivatives (`simd/dual_numbers`). While Numba compiles, each
operation emits one instruction for eight rows (`simd/instructions`), so one pass gives the value and its derivatives.
Under JAX the same formulas run on its arrays (`jax_arrays`).
"""
