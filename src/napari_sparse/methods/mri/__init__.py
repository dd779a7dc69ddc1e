"""Reconstruction of undersampled Cartesian k-space, from one coil or several."""

from napari_sparse.methods.mri.method import METHOD, reconstruct_mri

__all__ = ["METHOD", "reconstruct_mri"]
