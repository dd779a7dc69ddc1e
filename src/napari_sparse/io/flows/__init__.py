"""Formats of vector fields."""
