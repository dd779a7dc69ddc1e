"""Coherent imaging: a complex field, regularised on its magnitude."""

from napari_sparse.methods.coherent.method import METHOD, reconstruct_coherent

__all__ = ["METHOD", "reconstruct_coherent"]
