"""Penalties with their proximal maps, beside their compiled kernels."""
