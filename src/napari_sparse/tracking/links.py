"""Which cell of one frame is which of the next, by linear assignment (Jaqaman 2008) in laptrack.

The cost of a link is ``(distance / max_move)² + (w·ln(mass ratio))²``, and may be at most 1.
"""

import numpy as np

from napari_sparse.core.arrays import Array

# With this w, halving the mass costs 0.5, so that a mother can still be linked to a daughter.
_MASS_WEIGHT = 0.5**0.5 / np.log(2)
# The cost of a track that starts or ends. One good link with both beats two poor links.
_UNLINKED = 0.75
# A cell that was missed, or joined to its neighbour, is looked for in this many later frames.
_LONGEST_GAP = 3
# In a division, each daughter takes at least this share, and no more than that goes astray.
_SMALLEST_SHARE = 0.2


def link(frames: Array, places: Array, masses: Array, max_move: float) -> tuple[Array, Array]:
    """Return each cell's track, from 1, and the track of its mother, or 0.

    Each cell has a frame number, a (y, x) and a mass in any unit. A track ends at a division.
    """
    masses = np.maximum(masses, 1e-3 * np.abs(masses).mean() + np.finfo(float).tiny)
    features = np.column_stack([places / max_move, _MASS_WEIGHT * np.log(masses)])
    earlier = _assigned(frames, features)
    mothers = _mothers(frames, features[:, :2], masses, earlier)
    tracks, parents = np.zeros((2, len(frames)), int)
    count = 0
    for cell in np.argsort(frames, kind="stable"):
        if mothers[cell] < 0 <= earlier[cell]:
            tracks[cell], parents[cell] = tracks[earlier[cell]], parents[earlier[cell]]
        else:
            tracks[cell] = count = count + 1
            parents[cell] = tracks[mothers[cell]] if mothers[cell] >= 0 else 0
    return tracks, parents


def _assigned(frames: Array, features: Array) -> Array:
    """Return for each cell the row of its last appearance, or −1."""
    earlier = np.full(len(frames), -1)
    if frames.min() == frames.max():
        return earlier
    from laptrack import LapTrack  # It takes over a second to import.

    rows = [np.flatnonzero(frames == frame) for frame in range(frames.min(), frames.max() + 1)]
    tracker = LapTrack(
        cutoff=1,
        gap_closing_cutoff=1,
        gap_closing_max_frame_count=_LONGEST_GAP,
        track_start_cost=_UNLINKED,
        track_end_cost=_UNLINKED,
        segment_start_cost=_UNLINKED,
        segment_end_cost=_UNLINKED,
    )
    for (before, old), (after, new) in tracker.predict([features[each] for each in rows]).edges:
        earlier[rows[after][new]] = rows[before][old]
    return earlier


def _mothers(frames: Array, places: Array, masses: Array, earlier: Array) -> Array:
    """Return the row of each newborn cell's mother, or −1.

    A cell that appears from nowhere is the sister of one that has just lost its mass. Of several
    such pairs, the one that best keeps the mother's mass and centre of mass wins.
    """
    mothers = np.full(len(frames), -1)
    share = masses / masses[earlier]
    shrunk = np.flatnonzero((earlier >= 0) & (share < 1 - _SMALLEST_SHARE))
    candidates = []
    for sister in shrunk:
        mother = earlier[sister]
        for cell in np.flatnonzero((earlier < 0) & (frames == frames[sister])):
            pair = [cell, sister]
            astray = abs(masses[pair].sum() / masses[mother] - 1)
            centre = np.average(places[pair], axis=0, weights=masses[pair])
            cost = np.sum((centre - places[mother]) ** 2) + astray**2
            if astray < _SMALLEST_SHARE and np.hypot(*(places[cell] - places[mother])) < 1.5:
                candidates.append((cost, pair, mother))
    for _, pair, mother in sorted(candidates):
        if (mothers[pair] < 0).all():
            mothers[pair] = mother
    return mothers
