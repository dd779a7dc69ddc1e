"""Simulated instruments with their real flaws, and phantoms for samples, tests and benchmarks."""

__all__: list[str] = []
