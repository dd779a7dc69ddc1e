"""Run the benchmarks, each alone in a new process, and write docs/benchmarks.md.

With names as arguments, only those sections are measured again.
"""

import os
import platform
import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import psutil

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
SECTIONS = [
    *["ground_phase", "segmentation", "ground_segmentation", "ground_deconvolution", "ground_flow"],
    *["phase", "deconvolution", "flow", "flow_instrument", "unmixing", "coherent", "mri", "ct"],
    *["processes", "batch", "race_phase", "race_deconvolution_default", "race_deconvolution"],
    *["race_flow_default", "race_flow", "race_unmixing", "race_mri"],
    *["scaling", "race_window", "window"],
]


def processor():
    """Return the processor's name."""
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return found[1] if found else platform.processor()


def header():
    """Return the page's title, method and hardware."""
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "numba"))
    return f"""# Benchmarks

`make bench` measures everything below and writes this page; set `NAPARI_SPARSE_DATA` for the real
data. Each section is the output of `python -m benchmarks.NAME`, run alone. Speeds are ratios taken
within one process. An FFT pair is `scipy.fft.rfftn` and `irfftn` in float32 on all cores, unless a
section says otherwise. The proving ground comes first: scenes that are drawn at random from
[simulated instruments](simulation.md), with seeds that are reserved for it. The papers' protocols
and the races follow.

Hardware: {processor()}, {os.cpu_count()} cores, {psutil.virtual_memory().total / 2**30:.0f} GiB,
no graphics card in use. {platform.system()}, Python {platform.python_version()}, {libraries}.
"""


def main(names):
    """Measure the named sections and keep the others as they stand."""
    for name in names:
        print(name, flush=True)
        output = subprocess.check_output([sys.executable, "-m", f"benchmarks.{name}"], text=True)
        parts = re.split(r"<!-- (\w+) -->\n", PAGE.read_text("utf-8") if PAGE.exists() else "")
        texts = dict(zip(parts[1::2], parts[2::2], strict=True))
        texts[name] = output[output.index("## ") :]
        body = [f"<!-- {each} -->\n{texts[each].strip()}\n" for each in SECTIONS if each in texts]
        PAGE.write_text("\n".join([header(), *body]), encoding="utf-8")


if __name__ == "__main__":
    main(sys.argv[1:] or SECTIONS)
