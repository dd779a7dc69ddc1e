from . import coherent as coherent
from . import flow as flow
from . import psf as psf
from . import simulate as simulate
from .core.dataset import Dataset as Dataset
from .io.reading import read as read
from .io.writing import write as write
from .methods.base import Result as Result
from .methods.coherent import reconstruct_coherent as reconstruct_coherent
from .methods.ct import reconstruct_ct as reconstruct_ct
from .methods.custom import reconstruct_linear as reconstruct_linear
from .methods.deconvolution import deconvolve as deconvolve
from .methods.dictionaries import train_dictionary as train_dictionary
from .methods.flow import denoise_flow as denoise_flow
from .methods.mri import reconstruct_mri as reconstruct_mri
from .methods.phase import retrieve_phase as retrieve_phase
from .methods.segmentation import measure_cells as measure_cells
from .methods.segmentation import segment_cells as segment_cells
from .methods.segmentation import track_cells as track_cells
from .methods.unmixing import unmix as unmix
from .priors.dictionaries.atoms import Dictionary as Dictionary

__version__: str
