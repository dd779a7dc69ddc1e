"""A step of convolutional sparse coding, against SPORCO's."""

import time
from importlib.util import find_spec

import numpy as np
from scipy import ndimage

from benchmarks.common import picture, table
from napari_sparse.core.threads import cores
from napari_sparse.priors.dictionaries.atoms import edge_atoms
from napari_sparse.priors.dictionaries.base import move_codes, sparse_codes
from napari_sparse.priors.dictionaries.coder import Coder, unpaired

WEIGHT, PENALTY, RELAXATION = 0.05, 3.0, 1.8
STEPS, ROUNDS = 10, 5
# Images, their side, and the atoms' count and side.
CASES = [(3, 128, 4, 12), (1, 256, 32, 12), (1, 512, 8, 11)]


def ours(images, atoms):
    """Return functions that take some steps, and that give the codes."""
    coder = Coder(atoms, images.shape[1:])
    signal = coder.basis.forward(images)
    coder.weigh(1 / PENALTY)
    point, codes = coder.blank(len(images)), coder.blank(len(images))

    def advance():
        for _ in range(STEPS):
            move_codes(point, codes, WEIGHT / PENALTY, RELAXATION)
            coder.solve(point, signal, codes)

    return advance, lambda: unpaired(sparse_codes(point, codes, WEIGHT / PENALTY), len(atoms))


def sporco(images, atoms):
    import sporco.fft
    from sporco.admm.cbpdn import ConvBPDN

    sporco.fft.pyfftw_threads = cores()
    options = {
        "MaxMainIter": STEPS,
        "FastSolve": True,
        "HighMemSolve": True,
        "AutoRho": {"Enabled": False},
        "rho": PENALTY,
        "RelaxParam": RELAXATION,
        "DataType": np.float32,
    }
    arrays = (np.ascontiguousarray(np.moveaxis(each, 0, -1)) for each in (atoms, images))
    solver = ConvBPDN(*arrays, WEIGHT, ConvBPDN.Options(options), dimK=1)
    return solver.solve, lambda: solver.Y[:, :, 0].transpose(2, 3, 0, 1)


def race(contestant, images, atoms):
    """Return the best time of a step in ms, and the objective in the end."""
    advance, codes = contestant(images, atoms)
    times = []
    for _ in range(ROUNDS):
        start = time.perf_counter()
        advance()
        times.append(time.perf_counter() - start)
    grid, z = images.shape[1:], codes()
    coded = np.fft.irfft2((np.fft.rfft2(z) * np.fft.rfft2(atoms, grid)).sum(axis=1), grid)
    objective = np.sum((coded - images) ** 2) / 2 + WEIGHT * np.abs(z).sum()
    return 1e3 * min(times) / STEPS, f"{objective:.3f}"


def report():
    rows = []
    for count, side, atom_count, atom_side in CASES:
        images = np.array([picture(name, side) for name in ("camera", "coins", "moon")[:count]])
        images -= ndimage.gaussian_filter(images, (0, 3, 3), mode="wrap")
        atoms = edge_atoms((atom_side, atom_side), atom_count)
        name = f"{count} × {side}², {atom_count} atoms of {atom_side}²"
        mine, objective = race(ours, images, atoms)
        if find_spec("sporco"):
            theirs, their_objective = race(sporco, images, atoms)
            rows.append([name, mine, theirs, theirs / mine, objective, their_objective])
        else:
            rows.append([name, mine, "not installed", "", objective, ""])
    header = ["Problem", "Ours, ms", "SPORCO, ms", "Ratio (target 3)", "Our objective", "SPORCO's"]
    return f"""## Convolutional sparse coding against SPORCO

One ADMM step on `½‖Σ d ∗ z − x‖² + {WEIGHT}·‖z‖₁` for high-passed pictures, with the same atoms,
penalty and relaxation, in float32 on all cores. SPORCO's `ConvBPDN` runs on FFTW with its cached
solve, and with its statistics and adaptive penalty off. Times are the best of {ROUNDS} rounds of
{STEPS} steps; the objectives after all of them show that the two solve one problem.

{table(header, rows)}"""


if __name__ == "__main__":
    print(report())
