"""Estimates of the noise in data, one module for each model of it."""
