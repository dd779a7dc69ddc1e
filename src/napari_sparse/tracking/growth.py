"""The table of a series: its frames' tables joined, with tracks and growth rates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.tracking.links import link

Table = Mapping[str, Any]

AXIS_COLUMNS = {"T": "time", "C": "channel", "P": "position", "Z": "plane"}
OF_SERIES = ("time_h", "track", "parent", "growth_pg_per_h", "relative_growth_per_h")
"""The columns that `with_growth` adds."""
_FEWEST_FRAMES = 3


def joined(frames: Sequence[tuple[Mapping[str, int], Table]]) -> dict[str, Array]:
    """Return the tables of frames as one, each after columns that say where its frame is."""
    parts = [
        {**{name: np.full(len(table["label"]), at) for name, at in place.items()}, **table}
        for place, table in frames
    ]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def time_axis(table: Table, time_step: float | None) -> str | None:
    """Return the column that counts time. Given a time step, a plain stack is a time-lapse."""
    return "time" if "time" in table else "plane" if time_step and "plane" in table else None


def geometry(table: Table) -> tuple[Array, Array]:
    """Return each cell's (y, x) and its area, in the table's unit of length."""
    unit, area = ("um", "area_um2") if "area_um2" in table else ("px", "area_px")
    places = np.column_stack([table[f"centroid_{axis}_{unit}"] for axis in "yx"])
    return places, np.asarray(table[area], float)


def with_growth(
    table: Table, axis: str, time_step: float | None, max_move: float | None
) -> dict[str, Array]:
    """Return a table with the time in hours, the tracks, and each track's growth in every row.

    Each channel and position is tracked apart. `time_step` is in seconds.
    """
    columns = {name: np.asarray(values) for name, values in table.items()}
    frames, (places, areas) = columns[axis].astype(int), geometry(table)
    volumes = areas * columns["mean_phase_rad"]
    where = [name for name in columns if name in AXIS_COLUMNS.values()]
    others = [np.zeros(len(frames)), *(columns[name] for name in where if name != axis)]
    tracks, parents = np.zeros((2, len(frames)), int)
    for rows in groups(np.unique(np.column_stack(others), axis=0, return_inverse=True)[1]):
        reach = max_move or 2 * np.sqrt(np.median(areas[rows]) / np.pi)
        track, parent = link(frames[rows], places[rows], volumes[rows], reach)
        tracks[rows], parents[rows] = track + tracks.max(), parent + tracks.max() * (parent > 0)
    hours = frames * (time_step or np.nan) / 3600
    rates = np.full((2, len(frames)), np.nan)
    usable = ~columns["cut"].astype(bool) & (volumes > 0)
    for rows in groups(tracks):
        whole = rows[usable[rows]]
        if time_step and len(whole) >= _FEWEST_FRAMES:
            rates[0, rows] = _slope(hours[whole], columns["dry_mass_pg"][whole].astype(float))
            rates[1, rows] = _slope(hours[whole], np.log(volumes[whole]))
    return {
        **{name: columns[name] for name in where},
        "time_h": hours,
        "track": tracks,
        "parent": parents,
        **columns,
        "growth_pg_per_h": rates[0],
        "relative_growth_per_h": rates[1],
    }


def groups(keys: Array) -> list[Array]:
    """Return the rows of each key, in rising order of key and of row."""
    order = np.argsort(keys.ravel(), kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys.ravel()[order])) + 1) if keys.size else []


def _slope(times: Array, values: Array) -> float:
    """Return the median slope over all pairs (Theil-Sen), which a few wrong frames do not move."""
    first, second = np.triu_indices(len(times), 1)
    return float(np.median((values[second] - values[first]) / (times[second] - times[first])))
