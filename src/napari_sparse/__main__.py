"""Runs the command as ``python -m napari_sparse``."""

import sys

from napari_sparse.cli import main

if __name__ == "__main__":
    sys.exit(main())
