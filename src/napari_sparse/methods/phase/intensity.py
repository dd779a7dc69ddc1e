"""The brightness in focus, and the full transport-of-intensity equation where it varies."""

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.methods.phase.planes import Planes
from napari_sparse.operators.defocus import nearest_planes
from napari_sparse.operators.differences import Stencil
from napari_sparse.operators.fourier import Basis
from napari_sparse.solvers.cg import conjugate_gradient
from napari_sparse.tuning.noise.white import robust_deviation

_RINGS = 64
_NOTICEABLE = 0.01
# Darker pixels conduct as if they were this bright, which bounds the condition number.
_DARKEST = 0.03
_CG_STEPS = 30


def in_focus(planes: Planes, basis: Basis) -> Array:
    """Return the brightness at z = 0, with the frequencies that hold only noise filtered out."""
    squared = basis.squared_frequency()
    if (focused := planes.defocus == 0).any():
        shares, passed = focused / focused.sum(), np.ones_like(squared)
    else:
        # Interpolation along z holds only for frequencies that propagation barely changes.
        near = nearest_planes(planes.defocus)
        shares = np.zeros(len(near))
        shares[near] = np.linalg.pinv(np.vander(planes.defocus[near], 2))[1]
        passed = np.exp(-((float(np.abs(planes.defocus[near]).max()) * squared) ** 2))
    image = np.einsum("k,kyx->yx", shares.astype(np.float32), planes.intensity)
    spectrum = basis.forward(image - 1)
    power = np.abs(spectrum) ** 2 / (image.size if basis.periodic else 1)
    ring = (squared**0.25 * _RINGS).astype(np.int32)
    count = np.bincount(ring.ravel()).clip(1)
    level = np.bincount(ring.ravel(), power.ravel()) / count + 1e-30
    # The margin keeps chance, and an error in the noise level, from passing for a pattern.
    noise = planes.noise**2 * np.sum(shares**2) * (1.1 + 5 / np.sqrt(count))
    gain = (1 - noise / level).clip(0).astype(np.float32)
    return (1 + basis.inverse(spectrum * gain[ring] * passed)).clip(0)


def varies(brightness: Array, planes: Planes) -> bool:
    """Return whether the brightness varies by more than the phase alone could make it seem to."""
    spurious = 0.0 if (planes.defocus == 0).any() else 1.5 * planes.contrast()
    return float(brightness.std()) > max(_NOTICEABLE, spurious)


def transport_correction(uniform: Array, brightness: Array, basis: Basis) -> Array:
    """Return what must be added to a phase that was solved as if the brightness I were uniform.

    That solution ψ has ∇²ψ = div(I∇φ), so the correction δ = φ − ψ solves
    div(I∇δ) = div((1 − I)∇ψ).
    """
    gradient = Stencil.gradient((1, 1), periodic=basis.periodic)
    floored = np.maximum(brightness, _DARKEST)
    between = np.stack([(floored + np.roll(floored, -1, axis)) / 2 for axis in (0, 1)])
    symbol = gradient.symbol(basis)
    inverse = np.divide(1, symbol, out=np.zeros_like(symbol), where=symbol > 1e-12)
    correction, _ = conjugate_gradient(
        lambda x: gradient.adjoint(between * gradient.forward(x)),
        gradient.adjoint((1 - between) * gradient.forward(uniform)),
        np.zeros_like(uniform),
        max_iter=_CG_STEPS,
        tol=1e-3,
        precondition=lambda residual: basis.filter(residual, inverse),
    )
    return correction


def vignetting(image: Array, inside: Array) -> Array:
    """Return the smooth beam in an image: a paraboloid in its logarithm, dark objects aside."""
    y, x = (np.linspace(-1, 1, length, dtype=np.float32) for length in image.shape)
    step = 1 + max(image.shape) // 128
    rows, columns = (step * each for each in np.nonzero(inside[::step, ::step]))
    powers = [(0, 0), (0, 1), (1, 0), (1, 1), (0, 2), (2, 0)]
    design = np.stack([y[rows] ** a * x[columns] ** b for a, b in powers], axis=1)
    values, weights = np.log(image[rows, columns].clip(0.05)), np.ones(len(rows), np.float32)
    for _ in range(8):
        found = np.linalg.lstsq(design * weights[:, None], values * weights, rcond=1e-4)[0]
        errors = values - design @ found
        weights = 1 / (1 + (errors / np.float32(2 * robust_deviation(errors) + 1e-6)) ** 2)
    logarithm = sum(c * np.outer(y**a, x**b) for c, (a, b) in zip(found, powers, strict=True))
    return np.where(inside, np.exp(np.clip(logarithm, -2, 2)), np.float32(1))
