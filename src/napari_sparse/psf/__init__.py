"""Point spread functions: from optics, from beads, or from another voxel size.

Each is a float32 array that sums to one, with its centre at index ``n // 2`` on each axis.
Lengths are micrometres.
"""

from napari_sparse.psf.beads import from_beads
from napari_sparse.psf.measured import resample
from napari_sparse.psf.models import confocal, gaussian, widefield

__all__ = ["confocal", "from_beads", "gaussian", "resample", "widefield"]
