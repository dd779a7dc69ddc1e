"""Sparse reconstruction for microscopy and flow imaging.

The names in ``__init__.pyi`` are the public API. Each is imported on first use, so that importing
the package loads neither Qt, napari nor numba.
"""

import lazy_loader

from napari_sparse.core.version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
