import pytest

from napari_sparse import read


@pytest.fixture
def read_text(tmp_path):
    def save_and_read(text, encoding="utf-8", name="field.txt", **options):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return read(tmp_path / name, **options)

    return save_and_read
