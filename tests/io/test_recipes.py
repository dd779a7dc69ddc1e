import numpy as np
import pytest

from napari_sparse.io import recipes
from napari_sparse.io.inputs import read_input
from napari_sparse.io.recipes import Recipe, load_recipe, save_recipe
from napari_sparse.io.steps import Step
from napari_sparse.methods import get_method
from napari_sparse.methods.base import Input

# Users keep recipes for years. Never edit this one: when it fails, add a migration.
FORMAT_1 = """
format: 1
version: 0.1.0
steps:
- method: deconvolve
  settings: {prior: tv, tau: 1.0e-05, max_iter: 200, tol: 0.001}
  automatic: [prior, tau]
  inputs:
    psf: {shape: [1, 3], dtype: float32, data: eAFjYGiwY2BgsGcA0gAJswG8}
- method: phase
  settings: {z: [-2.0, 0.0, 2.0], wavelength: 0.55, pixel_size: 0.23, model: tie, tau: auto}
  automatic: [tau]
  frames:
  - {at: {T: 0}, settings: {tau: 0.5}}
- method: segment
  settings: {pixel_size: 0.23}
"""
ALIASES = "[&a0 [1, 1]" + "".join(f", &a{n + 1} [*a{n}, *a{n}]" for n in range(40)) + "]"


@pytest.fixture
def path(tmp_path):
    (path := tmp_path / "recipe.yaml").write_text(FORMAT_1)
    return path


def test_format_1_stays_readable(path):
    blur, phase, cells = load_recipe(path).steps
    np.testing.assert_array_equal(blur.inputs["psf"], [[0.25, 0.5, 0.25]])
    assert blur.method.settings.create(blur.options).tau == 1e-5
    assert phase.method.settings.create(phase.options).z == (-2, 0, 2)
    assert cells.method.settings.create(cells.options).pixel_size == 0.23


@pytest.mark.parametrize("name", ["again.yaml", "again.json"])
def test_a_saved_recipe_reads_back_the_same_and_is_not_overwritten(path, name):
    recipe, again = load_recipe(path), path.with_name(name)
    save_recipe(recipe, again)
    assert load_recipe(again).to_dict() == recipe.to_dict()
    with pytest.raises(ValueError, match="exists"):
        save_recipe(recipe, again)


def test_a_recipe_file_holds_arrays_too_large_for_a_result(tmp_path):
    recipe = Recipe((Step(get_method("deconvolve"), {}, {"psf": np.ones((1100, 1100), "f4")}),))
    save_recipe(recipe, tmp_path / "r.yaml")
    assert load_recipe(tmp_path / "r.yaml").steps[0].inputs["psf"].shape == (1100, 1100)
    assert Recipe.from_dict(recipe.to_dict()).steps[0].missing == ("psf",)


def test_an_input_may_be_a_file_beside_the_recipe(path):
    np.save(path.with_name("beads.npy"), np.eye(3))
    path.write_text("{format: 1, steps: [{method: deconvolve, inputs: {psf: beads.npy}}]}")
    np.testing.assert_array_equal(load_recipe(path).steps[0].inputs["psf"], np.eye(3))


def test_an_older_format_goes_through_each_migration(path, monkeypatch):
    def upgrade(self, options, recipe_format):
        return {**options, "max_iter": 10 * options.get("max_iter", 0) + recipe_format}

    monkeypatch.setattr(recipes, "RECIPE_FORMAT", 3)
    monkeypatch.setattr(type(load_recipe(path).steps[0].method), "upgrade", upgrade)
    assert load_recipe(path).steps[0].options["max_iter"] % 100 == 12


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format: 1", "format: 3", "Update napari-sparse"),
        ("format: 1", "", "not a recipe"),
        (FORMAT_1, "", "It is empty"),
        (FORMAT_1, "{format: 1, steps: []}", "no steps"),
        (FORMAT_1, "{format: 1, steps: [phase]}", "name its method"),
        ("method: phase", "method: faze", "no method 'faze'"),
        ("wavelength", "wavelenght", "Did you mean wavelength"),
        ("max_iter: 200", "max_iter: -1", "max_iter is -1"),
        ("max_iter: 200", "tau: 3", "'tau' is given twice"),
        ("settings: {pixel_size: 0.23}", "pixel_size: 0.23", "under 'settings'"),
        ("{pixel_size: 0.23}", "[0.23]", "name: value"),
        ("psf:", "lens:", "no input 'lens'"),
        ("[1, 3]", "[1, 4]", "damaged"),
        ("[1, 3]", "[1, 3", "not a readable recipe"),
        ("0.1.0", "[[0]]", "one word"),
        ("0.1.0", "&a [*a]", "aliases"),
        ("0.1.0", ALIASES, "aliases"),
        ("0.1.0", "[" * 100, "nested more than"),
        ("0.1.0", "[" * 10**5, "not a readable recipe"),
        ("max_iter: 200", "max_iter: " + "1:" * 10**5 + "1", "too many digits"),
        ("max_iter: 200", "max_iter: 3:20", "max_iter is '3:20'"),
        ("[1, 3]", "[1000000, 1000000]", "Give them as files"),
        ("[1, 3]", str([10**9] * 100), "damaged"),
        ("steps:", "steps:" + "\n- method: ct" * 40, "the most is 32"),
        ("tol: 0.001", "tol: 0,001", "decimal point"),
        ("[prior, tau]", "[prior, Tau]", "no option 'Tau'"),
        ("  settings: {pixel_size: 0.23}", "settings: {pixel_size: 0.23}", "Indent it"),
        ("  inputs:", "\tinputs:", "line 8: .*plain spaces"),
        ("at: {T: 0}", "at: 0", "its position"),
        ("0.1.0", "!!python/name:math.pi", "not a readable recipe"),
    ],
    ids=lambda text: text[:20],
)
def test_faults_are_named(path, old, new, message):
    path.write_text(FORMAT_1.replace(old, new))
    with pytest.raises(ValueError, match=message):
        load_recipe(path)


def test_a_few_aliases_and_leading_zeros_mean_what_they_say(path):
    path.write_text(
        "format: '1'\nsteps:\n- {method: MRI, settings: &same {max_iter: 010}}\n"
        "- {method: mri, settings: *same}"
    )
    assert [step.options["max_iter"] for step in load_recipe(path).steps] == [10, 10]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_a_recipe_is_read_as_windows_saves_it(path, encoding):
    expected = load_recipe(path).to_dict()
    path.write_text("# 0.23 µm" + FORMAT_1, encoding=encoding, newline="\r\n")
    assert load_recipe(path).to_dict() == expected


def test_json_may_not_give_a_key_twice(tmp_path):
    (tmp_path / "r.json").write_text('{"format": 1, "format": 2}')
    with pytest.raises(ValueError, match="'format' is given twice"):
        load_recipe(tmp_path / "r.json")


def test_a_plain_image_is_no_recipe(tmp_path):
    np.save(tmp_path / "image.npy", np.eye(3))
    with pytest.raises(ValueError, match="holds no recipe"):
        load_recipe(tmp_path / "image.npy")


@pytest.mark.parametrize("text", ["index,axis-0,axis-1\n0,3.5,4\n", "3.5 4\n\n"])
def test_points_are_read_as_napari_saves_them_or_as_plain_rows(tmp_path, text):
    (tmp_path / "seeds.csv").write_text(text)
    assert read_input(Input("seeds", "", "points"), [tmp_path / "seeds.csv"]).tolist() == [[3.5, 4]]
