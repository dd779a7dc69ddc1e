"""Simulated instruments with their real flaws, and phantoms for samples, tests and benchmarks.

The instruments share no forward code with the solvers. Each name is imported on first use.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
