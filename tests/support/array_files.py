"""Writers of arrays in each format, by the name of the file."""

import tracemalloc

import h5py
import numpy as np
import scipy.io
import zarr
from scipy import sparse

from liftrom.errors import InputError
from liftrom.readers.snapshots import open_snapshots


def write_v73(path, variables):
    """As MATLAB lays out its v7.3 files. A slash in a name makes a struct."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            if sparse.issparse(value):
                node, value = file.create_group(name), sparse.csc_array(value)
                node["data"] = _compound(value.data)
                node["ir"], node["jc"] = value.indices.astype("u8"), value.indptr.astype("u8")
                node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            else:
                node = file.create_dataset(name, data=_compound(np.atleast_2d(value).T))
            node.attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def _compound(values):
    return (
        np.rec.fromarrays([values.real, values.imag], names="real,imag")
        if np.iscomplexobj(values)
        else values
    )


def write_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def write_zarr(path, arrays):
    group = zarr.open_group(path, mode="w")
    for name, values in arrays.items():
        group.create_array(name, data=np.asarray(values))


NAMED = {
    "a.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "v5.mat": lambda path, arrays: scipy.io.savemat(path, arrays, do_compression=True),
    "v73.mat": write_v73,
    "a.h5": write_hdf5,
    "a.zarr": write_zarr,
}
ANY_AXES = {
    "a.npy": np.save,
    "bare.zarr": lambda path, values: zarr.save_array(path, values, zarr_format=2),
    **{name: lambda path, values, write=write: write(path, {"u": values}) for name, write in NAMED.items()},
}
TWO_AXES = ANY_AXES | {
    "a.csv": lambda path, values: np.savetxt(path, values, delimiter=","),
    "a.txt.gz": np.savetxt,
    "v4.mat": lambda path, values: scipy.io.savemat(path, {"u": values}, format="4"),
    "dense.mtx": scipy.io.mmwrite,
    "sparse.mtx": lambda path, values: scipy.io.mmwrite(path, sparse.coo_array(values)),
    "sparse.npz": lambda path, values: sparse.save_npz(path, sparse.csc_array(values)),
    "sparse5.mat": lambda path, values: scipy.io.savemat(path, {"u": sparse.csc_array(values)}),
    "sparse73.mat": lambda path, values: write_v73(path, {"u": sparse.csc_array(values)}),
}


def saved(folder, name, values):
    TWO_AXES[name](folder / name, values)
    return folder / name


def whole_run(source, *arguments, **options):
    """The snapshots, read in two blocks, and the times that they carry."""
    with open_snapshots(source, *arguments, **options) as file:
        return np.concatenate([file.read(0, 1), file.read(1, file.count)]), file.times


def read_damaged(path, read, trials=40):
    """Reads copies with bytes changed. Each gives values or an InputError, in little memory. The refusals."""
    content, random, refused = path.read_bytes(), np.random.default_rng(0), 0
    for _ in range(trials):
        at = int(len(content) * random.random() ** 2)
        patch = [b"\x7f\xff\xff\xff", b"\xff" * 4, b"999999999", b"-", random.bytes(2)][random.integers(5)]
        path.write_bytes(content[:at] + patch + content[at + len(patch) * random.integers(2) :])
        tracemalloc.start()
        try:
            read()
        except InputError:
            refused += 1
        finally:
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        assert peak < 2**27
    path.write_bytes(content)
    return refused
