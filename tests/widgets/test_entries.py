import pytest

from napari_sparse.core.settings import Auto, Settings, option
from napari_sparse.widgets.entries import read_entry


class Example(Settings):
    length: float | Auto = option("auto", help="", unit="µm")
    index: float = option(1.0, help="")
    lengths: float | tuple[float, ...] = option(1.0, help="", unit="µm")
    planes: tuple[float, ...] = option((), help="", unit="µm")
    pinhole: float = option(1.0, help="", unit="Airy units")
    speed: float = option(1.0, help="", unit="m/s")
    name: str = option("", help="")


def typed(name, text):
    (found,) = (each for each in Example.options() if each.name == name)
    return getattr(Example.create({name: read_entry(found, text)}), name)


@pytest.mark.parametrize(
    ("name", "text", "value"),
    [
        ("length", "0,55", 0.55),
        ("length", "0,550", 0.55),
        ("length", "550 nm", 0.55),
        ("length", "550nm", 0.55),
        ("length", "0,55 um", 0.55),
        ("length", "0.55 μm", 0.55),
        ("length", "5.5e-7 m", 0.55),
        ("length", "1e-3", 0.001),
        ("length", "−1,5", -1.5),
        ("index", "1,33", 1.33),
        ("lengths", "0,52", 0.52),
        ("lengths", "488, 561 nm", (0.488, 0.561)),
        ("lengths", "0,3; 0,1; 0,1", (0.3, 0.1, 0.1)),
        ("lengths", "0,3, 0,1, 0,1", (0.3, 0.1, 0.1)),
        ("lengths", "0.3 µm, 100 nm, 100 nm", (0.3, 0.1, 0.1)),
        ("lengths", "0.3,0.1", (0.3, 0.1)),
        ("planes", "-2,0,2", (-2, 0, 2)),
        ("planes", "0,2", (0, 2)),
        ("planes", "-1,5 0 1,5", (-1.5, 0, 1.5)),
        ("pinhole", "1,2 AU", 1.2),
        ("pinhole", "1.2 Airy units", 1.2),
        ("speed", "150 cm/s", 1.5),
    ],
)
def test_numbers_are_read_as_people_type_them(name, text, value):
    assert typed(name, text) == pytest.approx(value)


def test_words_stay_as_they_are():
    assert (typed("length", "Auto"), typed("name", "1,5 nm")) == ("auto", "1,5 nm")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("index", "1,333", "1.333 or 1333"),
        ("lengths", "1,5", "1.5 or 1, 5 for two"),
        ("length", "3 kg", "Give it in µm"),
        ("length", "3 cells", "Give it in µm"),
        ("index", "3 nm", "valid number"),
    ],
)
def test_what_could_be_misread_is_refused(name, text, message):
    with pytest.raises(ValueError, match=message):
        typed(name, text)
