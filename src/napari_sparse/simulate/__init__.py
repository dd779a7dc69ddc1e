"""Phantoms and forward simulations, for samples, tests and benchmarks."""
