import ismrmrd
import numpy as np
import pytest

from napari_sparse import read


def cfl(path, sizes):
    data = np.arange(np.prod(sizes)).reshape(sizes, order="F") * (1 + 2j)
    path.with_suffix(".hdr").write_text(
        f"# Dimensions\n{' '.join(map(str, sizes))} \n# Creator\nBART\n"
    )
    path.write_bytes(data.astype("<c8").tobytes("F"))
    return data.squeeze().T


@pytest.mark.parametrize(
    ("sizes", "axes"),
    [
        ([6, 5], "YX"),
        ([6, 5, 1, 3], "CYX"),
        ([1, 6, 5, 3, 1, 1], "CYX"),
        ([6, 5, 1, 3, *[1] * 6, 2], "TCYX"),
        ([6, 5, *[1] * 11, 2, 1, 1], "ZCYX"),
    ],
)
def test_bart(tmp_path, sizes, axes):
    data = cfl(tmp_path / "a.cfl", sizes)
    kspace = read(tmp_path / "a.cfl", lazy=True)
    assert kspace.axes == axes
    np.testing.assert_array_equal(kspace.data.squeeze(), data)


def test_bart_with_two_sets_of_maps_a_volume_or_no_header(tmp_path):
    path = tmp_path / "a.cfl"
    maps = cfl(path, [6, 5, 1, 3, 2])
    with pytest.warns(UserWarning, match="first of 2 sets"):
        np.testing.assert_array_equal(read(path).data, maps[0])
    cfl(path, [6, 5, 4, 3])
    with pytest.warns(UserWarning, match="bart fft"):
        assert read(path).sizes == {"Z": 4, "C": 3, "Y": 5, "X": 6}
    path.with_suffix(".hdr").unlink()
    with pytest.raises(ValueError, match=r"a\.hdr, which is missing"):
        read(path)


def centred_fft(image, axes):
    return np.fft.fftshift(
        np.fft.fftn(np.fft.ifftshift(image, axes), axes=axes, norm="ortho"), axes
    )


def scan(path, lines, size, shown, centre, trajectory="cartesian"):
    """Write lines, each given as its samples, its flag, its counters and more of its header."""

    def space(name, z, y, x):
        matrix, field = f"<x>{x}</x><y>{y}</y><z>{z}</z>", f"<x>{x}</x><y>{2 * y}</y><z>{3 * z}</z>"
        sizes = f"<matrixSize>{matrix}</matrixSize><fieldOfView_mm>{field}</fieldOfView_mm>"
        return f"<{name}>{sizes}</{name}>"

    with ismrmrd.Dataset(path) as file:
        file.write_xml_header(
            '<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding>'
            + space("encodedSpace", *size)
            + space("reconSpace", *size[:2], shown)
            + f"<encodingLimits><kspace_encoding_step_1><center>{centre}</center>"
            f"</kspace_encoding_step_1></encodingLimits><trajectory>{trajectory}</trajectory>"
            "</encoding></ismrmrdHeader>"
        )
        for samples, flag, counters, header in lines:
            line = ismrmrd.Acquisition.from_array(samples.astype("c8"), **header)
            for name, value in counters.items():
                setattr(line.idx, name, value)
            if flag:
                line.set_flag(flag)
            file.append_acquisition(line)
    return path


def test_ismrmrd_places_averages_and_crops_its_lines(tmp_path, rng):
    images = rng.normal(size=(2, 3, 6, 4))
    wide = centred_fft(np.pad(images, [(0, 0)] * 3 + [(2, 2)]), (-2, -1))
    # Partial Fourier: the first line is left out, and the others are counted from 0.
    lines = [(np.ones((3, 9)), ismrmrd.ACQ_IS_NOISE_MEASUREMENT, {}, {})]
    lines += [(np.ones((3, 8)), ismrmrd.ACQ_IS_NAVIGATION_DATA, {}, {})]
    for z, y in np.ndindex(2, 5):
        samples, counters = wide[z, :, y + 1], {"slice": z, "kspace_encode_step_1": y}
        lines += [(samples + 1, 0, counters, {})]
        lines += [(samples[:, ::-1] - 1, ismrmrd.ACQ_IS_REVERSE, counters | {"average": 1}, {})]
    kspace = read(scan(tmp_path / "a.h5", lines, (1, 6, 8), 4, 2))
    assert (kspace.axes, kspace.spacing[1:]) == ("ZCYX", (2000, 1000))
    expected = centred_fft(images, (-2, -1)) * (np.arange(6) > 0)[:, None]
    np.testing.assert_allclose(kspace.data, expected, atol=1e-5)


def test_ismrmrd_leaves_a_partial_echo_empty(tmp_path, rng):
    header = {"center_sample": 5, "discard_pre": 1}
    lines = [(rng.normal(size=(1, 13)), 0, {"kspace_encode_step_1": y}, header) for y in range(4)]
    kspace = read(scan(tmp_path / "a.mrd", lines, (1, 4, 16), 8, 2))
    assert (kspace.data != 0).all((0, 1)).tolist() == [False] * 2 + [True] * 6
    with pytest.raises(ValueError, match="trajectory is radial"):
        read(scan(tmp_path / "b.mrd", lines, (1, 4, 16), 8, 2, "radial"))


def test_a_3d_scan_becomes_slices_across_its_readout(tmp_path, rng):
    volume = rng.normal(size=(2, 3, 4, 6))
    whole = centred_fft(volume, (1, 2, 3))
    lines = [
        (whole[:, z, y], 0, {"kspace_encode_step_1": y, "kspace_encode_step_2": z}, {})
        for z, y in np.ndindex(3, 4)
    ]
    with pytest.warns(UserWarning, match="along its readout"):
        kspace = read(scan(tmp_path / "a.h5", lines, (3, 4, 6), 6, 2))
    assert kspace.spacing == (1000, 3000, 2000)
    np.testing.assert_allclose(
        kspace.data, centred_fft(np.moveaxis(volume, 3, 0), (2, 3)), atol=1e-5
    )
