import numpy as np

from napari_sparse.simulate import piv


def stream(points):
    return np.full_like(points, (-1.3, 2.6))


def test_an_even_stream_is_measured_to_a_few_hundredths_of_a_pixel():
    field, truth, ratio = piv.measure(stream, 128, overlap=0.75)
    assert field.shape == truth.shape == (13, 13, 2)
    assert 0.005 < np.sqrt(np.mean((field - truth) ** 2)) < 0.06
    assert ratio.min() > 1.5


def test_faint_light_gives_false_peaks_of_a_low_ratio():
    field, truth, ratio = piv.measure(stream, 192, fade=0.005)
    wild = np.linalg.norm(field - truth, axis=-1) > 1
    assert wild[:, :2].mean() > 0.5 and not wild[:, -2:].any()
    assert np.median(ratio[wild]) < 1.3


def test_flows_have_the_divergence_that_is_asked_for():
    points = np.moveaxis(np.indices((60, 60)), 0, -1) * 2.0

    def share(flow):
        y, x = (np.gradient(flow(points)[..., axis], axis=axis)[1:-1, 1:-1] for axis in range(2))
        return np.std(y + x) / np.std(y)

    assert max(share(piv.shear_layer(1, 256)), share(piv.turbulence(1, 256))) < 0.05
    assert share(piv.turbulence(1, 256, divergence=0.25)) > 0.5
