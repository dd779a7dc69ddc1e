"""The package's version, which the build and every recipe read."""

__version__ = "0.1.0"
