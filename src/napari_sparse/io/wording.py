"""How settings are named and rounded for a reader: in a form, and in a report."""

from typing import Any

_SPELLINGS = {"na": "NA", "psf": "PSF", "psfs": "PSFs", "venc": "VENC", "max": "max.", "tau": "τ"}
_DIGITS = 4


def label_for(name: str, unit: str = "") -> str:
    """Turn an argument's name into a label, such as "Pixel size (µm)"."""
    text = " ".join(_SPELLINGS.get(word, word) for word in name.split("_"))
    text = text if len(text) == 1 else text[0].upper() + text[1:]
    return f"{text} ({unit})" if unit else text


def rounded(value: Any) -> str:
    """Return a value with four digits; a list with as many as keep its steps to a hundredth."""
    if not isinstance(value, tuple | list):
        return _text(value, _DIGITS)
    numbers = [each for each in value if isinstance(each, float)]
    spread = max(numbers, default=0) - min(numbers, default=0)
    digits = _DIGITS
    # Positions of a stage, such as 5000.25 and 5000.5, differ only in their later digits.
    while digits < 10 and any(
        abs(float(_text(each, digits)) - each) * len(numbers) > spread / 100 > 5e-8 * abs(each)
        for each in numbers
    ):
        digits += 1
    return ", ".join(
        rounded(each) if isinstance(each, tuple | list) else _text(each, digits) for each in value
    )


def _text(value: Any, digits: int) -> str:
    if not isinstance(value, float):
        return "" if value is None else str(value)
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e7 else f"{value:.{digits}g}"
