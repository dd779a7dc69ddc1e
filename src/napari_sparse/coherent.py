"""The operators that `reconstruct_coherent` takes. Each has ``forward`` and ``adjoint``."""

from napari_sparse.operators.coherent import ComplexPsf
from napari_sparse.operators.echoes import SpotlightSar, Ultrasound
from napari_sparse.operators.holography import FourierHologram, Propagation

__all__ = ["ComplexPsf", "FourierHologram", "Propagation", "SpotlightSar", "Ultrasound"]
