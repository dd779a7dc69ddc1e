"""Numbers as people type them: with a decimal comma, and with units such as "550 nm"."""

import re
from typing import Any

import pint

from napari_sparse.core.settings import Option
from napari_sparse.io.wording import label_for

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_QUANTITY = rf"({_NUMBER})\s*((?:[^\W\d]|°)[^\s,;]*)?"
_DECIMAL_COMMA = r"(?<=\d),(?=\d)"


def read_entry(option: Option, text: str) -> Any:
    """Return the value of typed text, in the option's unit. `Settings.create` validates it later.

    Raises ValueError for a comma that could mean two things, and for a unit that does not fit.
    """
    text = text.strip().replace("−", "-")
    numeric = bool(option.types & {int, float, tuple}) and str not in option.types
    if numeric and re.match(r"[(\[]?\s*[-+.]?\d", text):
        text = _without_units(option, _with_points(option, text))
    return option.parse(text)


def _with_points(option: Option, text: str) -> str:
    """Replace each decimal comma by a point."""
    words = re.split(r",?[;\s]+", text)
    if "." in text or any(word.count(",") > 1 for word in words):
        return text
    pointed = re.sub(_DECIMAL_COMMA, ".", text)
    if sum(bool(re.search(r"\d", word)) for word in words) > 1:
        return pointed
    if pointed == text or float not in option.types:
        return text
    if re.match(r"[-+]?0,", text):
        return pointed
    if tuple in option.types:
        other = text.replace(",", ", ") + " for two numbers"
    elif re.match(r"[-+]?\d{1,3},\d{3}(?![\deE])", text):
        other = text.replace(",", "")
    else:
        return pointed
    raise ValueError(
        f"{label_for(option.name)}: “{text}” is ambiguous. Write {pointed} or {other}."
    )


def _without_units(option: Option, text: str) -> str:
    """Convert each number to the option's unit. A number without a unit takes the last one's."""
    text = text.removesuffix(option.unit).strip() if " " in option.unit else text
    parts = re.findall(_QUANTITY, text)
    only_numbers = not re.sub(rf"{_QUANTITY}|[\s,;()\[\]]", "", text)
    if not (option.unit and only_numbers and any(unit for _, unit in parts)):
        return text
    return ", ".join(_converted(option, number, unit or parts[-1][1]) for number, unit in parts)


def _converted(option: Option, number: str, unit: str) -> str:
    if unit in ("", option.unit) or (unit, option.unit) == ("AU", "Airy units"):
        return number
    try:
        quantity = pint.get_application_registry().Quantity(float(number), unit)
        return f"{quantity.m_as(option.unit):.12g}"
    except Exception:  # pint's parser raises errors of many kinds.
        label = label_for(option.name)
        raise ValueError(f"{label}: cannot convert “{unit}”. Give it in {option.unit}.") from None
