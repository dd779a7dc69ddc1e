"""The simulated data under File > Open Sample, as napari layer tuples."""
