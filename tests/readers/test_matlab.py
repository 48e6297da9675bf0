import struct

import h5py
import numpy as np
import pytest
import scipy.io

from liftrom.errors import InputError
from liftrom.readers.source import Source
from support.array_files import whole_run, write_v73

RUN = np.random.default_rng(0).normal(size=(4, 4, 3))


def cells_v7(path, members):
    cells = np.empty((1, len(members)), object)
    for number, member in enumerate(members):
        cells[0, number] = member
    scipy.io.savemat(path, {"U": cells, "t": np.arange(4.0)})


def cells_v73(path, members):
    write_v73(path, {f"#refs#/{number}": member for number, member in enumerate(members)})
    with h5py.File(path, "r+") as file:
        references = [[file[f"#refs#/{number}"].ref] for number in range(len(members))]
        file.create_dataset("U", data=references, dtype=h5py.ref_dtype).attrs["MATLAB_class"] = np.bytes_(
            "cell"
        )


@pytest.mark.parametrize("write", [cells_v7, cells_v73])
def test_cells_are_steps_or_fields(tmp_path, write):
    write(path := tmp_path / "a.mat", RUN)
    assert np.array_equal(whole_run(Source(path, "U"), [(4, 3)])[0], RUN)
    write(path, RUN[:, :, :1])
    assert np.array_equal(whole_run(Source(path, "U"), [(4,)])[0], RUN[:, :, 0])
    write(path, RUN[:2])
    assert np.array_equal(whole_run(Source(path, "U", index=1), [(3,)])[0], RUN[1])
    write(path, [RUN[0], RUN[1, :2], RUN[2]])
    with pytest.raises(InputError, match="cell 2 has size 2 × 3, but cell 1 has 4 × 3"):
        whole_run(Source(path, "U"), [(4, 3)])


def test_an_object_beside_the_arrays_is_passed_over(tmp_path):
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    scipy.io.savemat(path := tmp_path / "a.mat", {"u": RUN})
    numbers = element(6, struct.pack("<II", 13, 0)) + element(5, struct.pack("<ii", 1, 1))
    names = b"".join(element(1, name) for name in (b"label", b"MCOS", b"string"))
    inside = element(14, numbers + element(1, b"") + element(6, bytes(4)))
    content = path.read_bytes()
    path.write_bytes(
        content[:128] + element(14, element(6, struct.pack("<II", 17, 0)) + names + inside) + content[128:]
    )
    assert np.array_equal(whole_run(Source(path), [(4, 3)])[0], RUN)
