"""Unmixing: sources from measurements that are sums of their convolutions."""

from napari_sparse.methods.unmixing.method import METHOD, unmix

__all__ = ["METHOD", "unmix"]
