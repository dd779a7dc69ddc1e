import base64
import zlib

import numpy as np
import pytest

from napari_sparse import read

# Each vector equals its position, x fastest, on a grid of 4 × 3 × 2 with steps 1, 2 and 3.
POINTS = np.mgrid[:6:3, :6:2, :4].reshape(3, -1).T[:, ::-1].astype("f4")
COORDINATES = [
    (f"{a}_COORDINATES {len(v)} float", v)
    for a, v in zip("XYZ", map(np.unique, POINTS.T), strict=True)
]
GEOMETRIES = {
    "STRUCTURED_POINTS": [("SPACING 1 2 3\nORIGIN 0 0 0", None)],
    "RECTILINEAR_GRID": COORDINATES,
    "STRUCTURED_GRID": [("POINTS 24 float", POINTS)],
}


def assert_positions(flow):
    assert (flow.axes, flow.spacing) == ("ZYXV", (3, 2, 1))
    np.testing.assert_array_equal(np.moveaxis(flow.data, -1, 0), np.mgrid[:6:3, :6:2, :4])


def legacy(kind, encoding, vectors="VECTORS wind float"):
    content = f"# vtk DataFile Version 3.0\n\n{encoding}\nDATASET {kind}\n".encode()
    scalars = "POINT_DATA 24\nSCALARS heat float\nLOOKUP_TABLE default", np.arange(24)
    sections = ("DIMENSIONS 4 3 2", None), *GEOMETRIES[kind], scalars, (vectors, POINTS)
    for keywords, values in sections:
        content += keywords.encode() + b"\n"
        if values is not None:
            text = " ".join(map(str, values.flat)).encode()
            content += (values.astype(">f4").tobytes() if encoding == "BINARY" else text) + b"\n"
    return content


@pytest.mark.parametrize("vectors", ["VECTORS wind float", "FIELD FieldData 1\nwind 3 24 float"])
@pytest.mark.parametrize("encoding", ["ASCII", "BINARY"])
@pytest.mark.parametrize("kind", GEOMETRIES)
def test_legacy(tmp_path, kind, encoding, vectors):
    path = tmp_path / "a.vtk"
    path.write_bytes(legacy(kind, encoding, vectors))
    assert_positions(read(path))
    np.testing.assert_array_equal(read(path, key="heat").data, np.arange(24).reshape(2, 3, 4))
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ValueError, match="truncated"):
        read(path)


def test_a_mesh_is_refused_by_name(tmp_path):
    (tmp_path / "a.vtk").write_text("# vtk DataFile\nmesh\nASCII\nDATASET UNSTRUCTURED_GRID\n")
    with pytest.raises(ValueError, match="UNSTRUCTURED_GRID, not a grid"):
        read(tmp_path / "a.vtk")


@pytest.mark.parametrize("on_cells", [False, True])
@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("form", ["ascii", "binary", "raw", "base64"])
def test_vti(tmp_path, form, compressed, on_cells):
    body = zlib.compress(POINTS.tobytes()) if compressed else POINTS.tobytes()
    sizes = [1, POINTS.nbytes, POINTS.nbytes, len(body)] if compressed else [len(body)]
    head = np.array(sizes, "<u4").tobytes()
    encoded = base64.b64encode(head) + base64.b64encode(body)
    inline = {"ascii": " ".join(map(str, POINTS.flat)), "binary": encoded.decode()}
    where = "CellData" if on_cells else "PointData"
    compressor = 'compressor="vtkZLibDataCompressor"' * compressed
    content = (
        f'<VTKFile type="ImageData" {compressor}><ImageData Spacing="1 2 3">'
        f'<Piece Extent="0 {3 + on_cells} 0 {2 + on_cells} 0 {1 + on_cells}"><{where}>'
        '<DataArray type="Float32" Name="wind" NumberOfComponents="3" offset="0" '
        f'format="{form if form in inline else "appended"}">{inline.get(form, "")}</DataArray>'
        f"</{where}></Piece></ImageData>"
    ).encode()
    if form not in inline:
        content += f'<AppendedData encoding="{form}">\n_'.encode()
        content += (head + body if form == "raw" else encoded) + b"\n</AppendedData>"
    (tmp_path / "a.vti").write_bytes(content + b"</VTKFile>")
    flow = read(tmp_path / "a.vti")
    assert_positions(flow)
    assert flow.origin == ((1.5, 1, 0.5) if on_cells else (0, 0, 0))


def vti(path, declared="", **arrays):
    listed = "".join(
        f'<DataArray type="Float32" Name="{name}" NumberOfComponents="{values.size // 24}" '
        f'format="ascii">{" ".join(map(str, values.flat))}</DataArray>'
        for name, values in arrays.items()
    )
    path.write_text(
        '<VTKFile type="ImageData"><ImageData Spacing="1 2 3"><Piece Extent="0 3 0 2 0 1">'
        f'<PointData Vectors="{declared}">{listed}</PointData></Piece></ImageData></VTKFile>'
    )
    return path


def test_the_declared_vectors_are_read_and_others_are_not_guessed(tmp_path):
    path, other = tmp_path / "a.vti", np.ones((24, 3))
    assert_positions(read(vti(path, "wind", velocity=other, wind=POINTS)))
    assert read(path, key="velocity").data.max() == 1
    assert_positions(read(vti(path, vorticity=other, drift=other, U=POINTS)))
    for arrays in {"a": other, "b": other}, {"Normals": other}:
        with pytest.raises(ValueError, match=r"is the velocity.*with key"):
            read(vti(path, **arrays))


@pytest.mark.parametrize(
    ("name", "hidden", "shown"), [("vtkValidPointMask", 0, 1), ("vtkGhostType", 2, 1)]
)
def test_points_that_a_filter_hid_are_no_fluid(tmp_path, name, hidden, shown):
    marks = np.where(np.arange(24) < 5, hidden, shown)
    flow = read(vti(tmp_path / "a.vti", wind=POINTS, **{name: marks}))
    assert (
        np.flatnonzero(~flow.valid).tolist() == np.flatnonzero(~flow.domain).tolist() == [*range(5)]
    )


@pytest.mark.parametrize("encoding", ["ASCII", "BINARY"])
def test_legacy_with_text_bits_metadata_and_other_vectors(tmp_path, encoding):
    binary = encoding == "BINARY"
    texts = b"\xc2hi\xc0\x80\x46" + b"x" * 70 if binary else b"hi\n\nx%20y\n"
    bits, ones = (b"\xff\xff\xfe", b"\1" * 72) if binary else (b"1 " * 23 + b"0", b"1 " * 72)
    head = b"FIELD FieldData 2\nNULL_ARRAY\nnote 1 3 string\n" + texts + b"\nDIMENSIONS"
    tail = b"METADATA\nCOMPONENT_NAMES\n\nb\n\nINFORMATION 0\n\nFIELD FieldData 2\n"
    tail += b"velocity 3 24 char\n" + ones + b"\nvalid 1 24 bit\n" + bits + b"\n"
    content = legacy("STRUCTURED_POINTS", encoding).replace(b"DIMENSIONS", head) + tail
    (tmp_path / "a.vtk").write_bytes(content.replace(b"3.0\n", b"3.0\nVTK from PIVlab [m/s]", 1))
    flow = read(tmp_path / "a.vtk")
    assert_positions(flow)
    assert (flow.valid.sum(), flow.units[0], flow.metadata["velocity_unit"]) == (23, "m", "m/s")


@pytest.mark.parametrize("suffix", [".vtr", ".vts"])
def test_xml_grids_with_their_own_positions(tmp_path, suffix):
    def array(values):
        width, text = values[0].size, " ".join(map(str, values.flat))
        kind = f'type="Float32" NumberOfComponents="{width}" format="ascii"'
        return f"<DataArray {kind}>{text}</DataArray>"

    lines = "".join(array(values) for _, values in COORDINATES)
    kind, geometry = {
        ".vtr": ("RectilinearGrid", f"<Coordinates>{lines}</Coordinates>"),
        ".vts": ("StructuredGrid", f"<Points>{array(POINTS)}</Points>"),
    }[suffix]
    (tmp_path / f"a{suffix}").write_text(
        f'<VTKFile><{kind}><Piece Extent="0 3 0 2 0 1"><PointData>{array(POINTS)}</PointData>'
        f"{geometry}</Piece></{kind}></VTKFile>"
    )
    assert_positions(read(tmp_path / f"a{suffix}"))
