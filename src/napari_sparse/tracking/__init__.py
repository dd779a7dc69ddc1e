"""Tracks of cells through a series, with their divisions and growth, from a table of cells."""
