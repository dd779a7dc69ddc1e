from . import piv as piv
from .bright_field import BrightField as BrightField
from .fluorescence import FluorescenceMicroscope as FluorescenceMicroscope
from .growth import growing_culture as growing_culture
from .phase import dish as dish
from .phase import round_cell as round_cell
