"""Reconstruction of a slice from a parallel-beam sinogram."""

from napari_sparse.methods.ct.method import METHOD, reconstruct_ct

__all__ = ["METHOD", "reconstruct_ct"]
