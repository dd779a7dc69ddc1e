"""A simulated scan of the Shepp-Logan phantom."""

from napari_sparse.core.dataset import Dataset
from napari_sparse.io.layers import LayerData, image_layer
from napari_sparse.simulate.ct import scan, shepp_logan
from napari_sparse.simulate.measures import add_noise


def few_angles() -> list[LayerData]:
    """Return a noisy sinogram of 45 projections, whose rotation axis is off the middle."""
    sinogram, _ = scan(shepp_logan(256), 45, centre=123.5)
    data, arguments, kind = image_layer(Dataset(add_noise(sinogram, 40), "YX"), "sinogram")
    arguments["metadata"]["napari_sparse"]["options"] = {"angles": 180.0}
    return [(data, arguments, kind)]
