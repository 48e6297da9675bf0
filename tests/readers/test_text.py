import pytest

from liftrom.errors import InputError
from liftrom.readers.text import read_text


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_every_encoding_and_line_end_gives_the_same_text(tmp_path, encoding, mark, end):
    (path := tmp_path / "a.toml").write_bytes(f"{mark}a = 'µ'{end}b = 1{end}".encode(encoding))
    assert read_text(path) == "a = 'µ'\nb = 1\n"


def test_a_legacy_code_page_is_refused_only_where_it_matters(tmp_path):
    (path := tmp_path / "a.toml").write_bytes("a = 1\n# Länge".encode("cp1252"))
    assert read_text(path, ascii_matters_only=True).startswith("a = 1\n# L")
    with pytest.raises(InputError, match=r"a\.toml: line 2 .*UTF-8"):
        read_text(path)
