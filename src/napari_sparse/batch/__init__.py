"""Frames, tiles and folders on dask."""
