"""A small vortex, as tables and as it must look on screen."""

import numpy as np

X, Y = 1.0 + 0.5 * np.arange(6), 10.0 + 0.25 * np.arange(5)


def vortex(x, y, *, y_up=True):
    """Return u and v of a divergence-free flow that turns anticlockwise on screen."""
    sign = 1 if y_up else -1
    return -sign * (y - 10.4) + 0.1 * x, sign * 2 * (x - 2.1) - 0.1 * y


def rows(*, y_up=True, falling=True, y_fastest=False):
    """Return the vortex as rows of x, y, u, v."""
    x, y = np.meshgrid(X, Y[::-1] if falling else Y, indexing="ij" if y_fastest else "xy")
    return np.column_stack([a.ravel() for a in (x, y, *vortex(x, y, y_up=y_up))])


def on_screen(*, y_up=True):
    """Return the vortex as (down, right) components, with the screen's top row first."""
    u, v = vortex(*np.meshgrid(X, Y[::-1] if y_up else Y), y_up=y_up)
    return np.stack([-v if y_up else v, u], -1)


def as_text(table, delimiter=" "):
    return "".join(delimiter.join(f"{value:.8g}" for value in row) + "\n" for row in table)


def assert_vortex(dataset, *, y_up=True):
    assert dataset.axes == "YXV"
    assert dataset.spacing == (0.25, 0.5)
    valid = dataset.valid
    np.testing.assert_allclose(dataset.data[valid, :2], on_screen(y_up=y_up)[valid], atol=1e-5)


def assert_same(actual, expected):
    assert (actual.axes, actual.units) == (expected.axes, expected.units)
    np.testing.assert_allclose(actual.spacing, expected.spacing)
    np.testing.assert_allclose(actual.origin, expected.origin, atol=1e-9)
    np.testing.assert_array_equal(actual.data, expected.data)
    np.testing.assert_array_equal(actual.valid, expected.valid)
    np.testing.assert_array_equal(actual.domain, expected.domain)
