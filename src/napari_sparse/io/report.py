"""A report of one page, to file with the experiment.

It is one HTML file that needs no other, and prints on a sheet of A4. Every text in it is escaped,
since names and units come from files.
"""

import os
from collections.abc import Iterable, Mapping
from html import escape
from pathlib import Path
from typing import Any

from napari_sparse.core.dataset import PIXEL, Dataset
from napari_sparse.core.settings import Option
from napari_sparse.io.atomic import atomic_write
from napari_sparse.io.report_figures import data_figure, residual_figure, residual_of
from napari_sparse.io.wording import label_for, rounded
from napari_sparse.methods import get_method
from napari_sparse.methods.base import Method, Result

REPORT_SUFFIX = ".html"

# Each method's title, the unit of its result, and how a methods section begins.
_METHODS = {
    "phase": ("Phase retrieval", "rad", "Phase was retrieved from defocused bright-field images"),
    "segment": ("Cell segmentation", "labels", "Cells were segmented in the phase image"),
    "deconvolve": ("Deconvolution", "counts", "Images were deconvolved"),
    "flow": ("Flow cleaning", "", "The vector field was denoised and its gaps were filled"),
    "unmix": ("Unmixing", "", "The sources were unmixed"),
    "coherent": ("Coherent imaging", "", "The complex field was reconstructed"),
    "mri": ("MRI reconstruction", "", "Images were reconstructed from k-space"),
    "ct": ("CT reconstruction", "", "Slices were reconstructed from their projections"),
}
_OPTICS = ("na", "wavelength", "pixel_size", "spacing", "z", "condenser_na", "immersion_index")
_STYLE = """
@page { size: A4; margin: 12mm }
body { font: 9pt/1.3 sans-serif; max-width: 186mm; margin: 1em auto; color: #111; background: #fff;
  overflow-wrap: anywhere; print-color-adjust: exact }
h1 { font-size: 15pt; margin: 0 } h2 { font-size: 10.5pt; margin: .9em 0 .2em } p { margin: .2em 0 }
.figures { display: grid; grid-template-columns: repeat(3, 1fr); gap: 3mm; margin-top: 1em }
figure { margin: 0; min-width: 0 } figcaption { min-height: 2.6em }
img { width: 100%; display: block; image-rendering: pixelated; outline: 1px solid #bbb }
.scale { border-top: 2px solid; margin-top: 3px; white-space: nowrap }
.bar { display: flex; gap: 4px; align-items: center; white-space: nowrap }
.bar i { flex: 1; height: 8px; outline: 1px solid #bbb }
.values { columns: 3; margin: 0; padding: 0; list-style: none } .values li { break-inside: avoid }
.warning { border-left: 3px solid #d97706; background: #fef3c7; padding: 2px 6px }
"""


def write_report(
    path: str | os.PathLike[str],
    source: Dataset,
    output: Dataset,
    result: Result,
    *,
    overwrite: bool = False,
) -> None:
    """Write the report on one frame: its `source`, and its `result` as the dataset `output`."""
    if Path(path).suffix.lower() not in (REPORT_SUFFIX, ".htm"):
        raise ValueError(f"Cannot write a report as {path}. End its name in {REPORT_SUFFIX}.")
    page = _page(source, output, result)
    with atomic_write(path, overwrite=overwrite) as partial:
        partial.write_text(page, encoding="utf-8", errors="replace")


def _page(source: Dataset, output: Dataset, result: Result) -> str:
    step = result.recipe["steps"][-1]
    method = get_method(step["method"])
    title, unit, opening = _METHODS.get(method.name, (method.name, "", "The data were processed"))
    settings, automatic = step["settings"], step["automatic"]
    used = [
        each
        for each in method.settings.options()
        if settings.get(each.name) not in (None, "auto") and each.applies(settings)
    ]
    optics = [each for each in used if each.group == "Optics" or each.name in _OPTICS]
    choices = [each for each in used if each not in optics]
    warnings = dict.fromkeys([*output.metadata.get("warnings", ()), *result.warnings])
    name = Path(str(source.metadata.get("source", ""))).name
    given = [label_for(each) for each in step.get("inputs", {})]
    facts = [name, _shape(source), f"with {', '.join(given)}" if given else ""]
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{escape(f"{title} {name}")}</title><style>{_STYLE}</style></head><body>
<h1>{escape(title)}</h1>
<p>{escape(" · ".join(filter(None, facts)))}</p>
<div class="figures">
{data_figure("Input", source, focus=method.stacked)}
{data_figure("Result", output, unit)}
{residual_figure(residual_of(source, output, result.extras.get("residual")))}
</div>
<h2>Warnings</h2>
{_paragraphs(warnings, "warning") or "<p>None.</p>"}
<h2>Optics and sampling</h2>
{_values(optics, settings, automatic, [f"Grid step: <b>{escape(_steps(source))}</b>"])}
<h2>Choices</h2>
{_values(choices, settings, automatic, [])}
<p>* chosen from the data.</p>
{_paragraphs([" ".join(note for note in result.notes if note not in warnings)], "note")}
<h2>For a methods section</h2>
<p>{escape(_methods_text(opening, method, optics, result))}</p>
</body></html>
"""


def _methods_text(opening: str, method: Method[Any], optics: list[Option], result: Result) -> str:
    step = result.recipe["steps"][-1]
    settings, automatic = step["settings"], step["automatic"]
    sentences = [f"{opening} with napari-sparse {result.recipe['version']}."]
    for verb, chosen in ("used were", False), ("estimated from the data were", True):
        listed = [_named(each, settings) for each in optics if (each.name in automatic) == chosen]
        if listed:
            sentences.append(f"The parameters {verb}: {'; '.join(listed)}.")
    if result.prior:
        how = "chosen automatically" if "tau" in automatic else "set by the user"
        sentences.append(f"The prior was “{result.prior}”, with τ = {result.tau:.3g}, {how}.")
    if "tol" in settings:
        steps = f"{result.iterations} step{'s' * (result.iterations != 1)}"
        sentences.append(
            f"The solver reached a relative residual of {settings['tol']:g} in {steps}."
            if result.converged
            else f"The solver was stopped after {steps}, without a test of convergence being met."
        )
    others = [
        _named(each, settings)
        for each in method.settings.options()
        if each.essential and each not in optics and each.name not in ("prior", "tau")
        if settings.get(each.name) not in (None, "auto", each.default) and each.applies(settings)
    ]
    if others:
        sentences.append(f"Other settings were: {'; '.join(others)}.")
    return " ".join(sentences)


def _named(option: Option, settings: Mapping[str, Any]) -> str:
    label = label_for(option.name)
    label = label if label[:2].isupper() else label[0].lower() + label[1:]
    return f"{label} {_value(option, settings)}"


def _value(option: Option, settings: Mapping[str, Any]) -> str:
    value = settings[option.name]
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list | tuple) and len(value) > 12:
        value = [*value[:3], "…", value[-1]]
    return f"{rounded(value)} {'' if isinstance(value, str) else option.unit}".strip()


def _values(
    options: list[Option], settings: Mapping[str, Any], automatic: list[str], more: list[str]
) -> str:
    items = [
        f"{escape(label_for(each.name))}: <b>{escape(_value(each, settings))}</b>"
        + " *" * (each.name in automatic)
        for each in options
    ]
    return f'<ul class="values">{"".join(f"<li>{item}</li>" for item in items + more)}</ul>'


def _paragraphs(texts: Iterable[str], kind: str) -> str:
    return "".join(f'<p class="{kind}">{escape(str(text))}</p>' for text in texts if text)


def _shape(dataset: Dataset) -> str:
    return f"{' × '.join(map(str, dataset.data.shape))} ({dataset.axes})"


def _steps(dataset: Dataset) -> str:
    if set(dataset.units) == {PIXEL} and set(dataset.spacing) == {1}:
        return "not stated by the input"
    steps = zip(dataset.grid_axes.lower(), dataset.spacing, dataset.units, strict=True)
    return ", ".join(f"{axis} {rounded(step)} {unit}" for axis, step, unit in steps)
