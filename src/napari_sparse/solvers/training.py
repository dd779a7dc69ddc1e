"""Training a dictionary on example images."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_sparse.core.arrays import Array
from napari_sparse.core.watch import checkpoint
from napari_sparse.operators.fourier import Mirrored
from napari_sparse.priors.dictionaries.atoms import centred, normalised
from napari_sparse.priors.dictionaries.base import move_codes, sparse_codes
from napari_sparse.priors.dictionaries.coder import Coder
from napari_sparse.priors.dictionaries.convolutions import highpass

# Some hundreds of examples for each atom settle it; more would only cost time.
_PATCHES = 12_000
_TILE_PIXELS = 2**17
_TILE_SIDE = 64
# Atoms for each patch in K-SVD.
_SPARSITY = 4
# The weight of ‖z‖₁ for convolutional atoms, relative to the examples' typical detail.
_SHRINKAGE = 0.7
_CODING_STEPS = 4
_RELAXATION = 1.8


def train_patches(images: Sequence[Array], atoms: Array, flat: int, rounds: int) -> Array:
    """Improve `atoms` by K-SVD (Aharon, Elad and Bruckstein 2006) on patches less their means."""
    patches = centred(_samples(images, atoms.shape[1:], _PATCHES), flat).reshape(-1, atoms[0].size)
    rows = atoms.reshape(len(atoms), -1).copy()
    for _ in range(rounds):
        checkpoint()
        codes = matching_pursuit(rows, patches, min(_SPARSITY, len(rows)))
        error = patches - codes @ rows
        for index, weights in enumerate(codes.T):
            users = np.flatnonzero(weights)
            if not users.size:
                # An atom that nothing uses starts again from the patch that is explained worst.
                worst = np.einsum("ji,ji->j", error, error).argmax()
                if error[worst].any():
                    rows[index], error[worst] = normalised(error[[worst]], flat), 0
                continue
            share = error[users] + np.outer(weights[users], rows[index])
            # From the old pair, one power iteration finds the leading singular vectors closely.
            rows[index] = normalised((weights[users] @ share)[None], flat)
            error[users] = share - np.outer(share @ rows[index], rows[index])
    return rows.reshape(atoms.shape)


def matching_pursuit(atoms: Array, patches: Array, sparsity: int) -> Array:
    """Return codes with `sparsity` atoms for each row of `patches`, by orthogonal pursuit."""
    gram, matches = atoms @ atoms.T, patches @ atoms.T
    # A patch that is already explained may pick an atom that depends on its others.
    steadied = gram + 1e-5 * np.eye(len(gram), dtype=gram.dtype)
    codes, chosen = np.zeros_like(matches), np.empty((len(patches), 0), int)
    for _ in range(sparsity):
        left = np.abs(matches - codes @ gram)
        np.put_along_axis(left, chosen, -1, axis=1)
        chosen = np.column_stack([chosen, left.argmax(axis=1)])
        wanted = np.take_along_axis(matches, chosen, axis=1)[..., None]
        weights = np.linalg.solve(steadied[chosen[:, :, None], chosen[:, None]], wanted)
        np.put_along_axis(codes, chosen, weights[..., 0], axis=1)
    return codes


def train_convolutions(images: Sequence[Array], atoms: Array, rounds: int) -> Array:
    """Improve `atoms` by alternating sparse coding and descent, on the detail of random tiles."""
    sides = np.maximum(_TILE_SIDE, 2 * np.array(atoms.shape[1:]))
    tile = tuple(np.min([sides, *(image.shape for image in images)], axis=0).tolist())
    # Filtered between mirrors, the tiles' edges do not pass for edges in the image.
    basis = Mirrored(tile)
    tiles = _samples(images, tile, max(1, _TILE_PIXELS // int(np.prod(tile))))
    detail = basis.filter(tiles, highpass(basis, atoms.shape[1:], (1,) * len(tile)))
    detail /= detail.std() or 1
    coder = Coder(atoms, tile)
    signal = coder.basis.forward(detail)
    point, codes = coder.blank(len(tiles)), coder.blank(len(tiles))
    for _ in range(rounds):
        checkpoint()
        for _ in range(_CODING_STEPS):
            move_codes(point, codes, _SHRINKAGE, _RELAXATION)
            coder.solve(point, signal, codes)
        coder = Coder(coder.fit(sparse_codes(point, codes, _SHRINKAGE), signal), tile)
    return coder.atoms


def _samples(images: Sequence[Array], shape: Sequence[int], count: int) -> Array:
    """Return up to about `count` random windows, equally many from each image."""
    rng, found = np.random.default_rng(0), []
    for image in images:
        windows = sliding_window_view(image, tuple(shape))
        positions = windows.shape[: image.ndim]
        total = int(np.prod(positions))
        picks = rng.choice(total, min(total, -(-count // len(images))), replace=False)
        found.append(windows[np.unravel_index(picks, positions)])
    return np.concatenate(found)
