"""Denoising and filling of vector fields from PIV and flow MRI."""

from napari_sparse.methods.flow.method import METHOD, denoise_flow

__all__ = ["METHOD", "denoise_flow"]
