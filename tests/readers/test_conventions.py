import h5py
import numpy as np
import pytest
import xarray as xr

from liftrom.errors import InputError
from liftrom.readers.fields import read_field, read_times
from liftrom.readers.source import Source
from support.array_files import read_damaged, whole_run

# Every axis is as long, so that only the names tell them apart.
RUN = np.random.default_rng(0).normal(size=(3, 3, 3))
DATA = xr.Dataset({"u": (("time", "x", "y"), RUN)}, {"time": [0, 0.5, 2], "x": [0.0, 1, 2], "y": [1.0, 2, 3]})


def write_scales(data, path):
    """As NetCDF 4 lays its files out."""
    variables, _ = xr.conventions.cf_encoder(data.variables, {})
    with h5py.File(path, "w") as file:
        for name, variable in variables.items():
            file.create_dataset(name, data=variable.values).attrs.update(variable.attrs)
        for axis, name in enumerate(data.u.dims):
            file[name].make_scale(name)
            file["u"].dims[axis].attach_scale(file[name])


WRITERS = {
    "classic.nc": lambda data, path: data.to_netcdf(path, engine="scipy", unlimited_dims=data.u.dims[:1]),
    "scales.nc": write_scales,
    "2.zarr": lambda data, path: data.to_zarr(path, zarr_format=2, consolidated=False),
    "3.zarr": lambda data, path: data.to_zarr(path, zarr_format=3, consolidated=False),
}


@pytest.fixture(params=WRITERS)
def save(request, tmp_path):
    def save(data, **encoding):
        (data := data.copy()).u.encoding = encoding
        WRITERS[request.param](data, tmp_path / request.param)
        return Source(tmp_path / request.param)

    return save


@pytest.mark.parametrize("axes", [("time", "y", "x"), ("y", "time", "x"), ("x", "y", "time")])
def test_names_decide_the_layout_and_the_order(save, axes):
    source = save(DATA.isel(y=slice(None, None, -1)).transpose(*axes))
    run, times = whole_run(source, [(3, 3)])
    assert np.array_equal(run, RUN) and times.tolist() == read_times(source).tolist() == [0, 0.5, 2]
    assert np.array_equal(read_field(Source(source.file, "u", index=1), [(3, 3)]), RUN[1])


def test_packed_values_are_unpacked(save):
    source = save(DATA, dtype="i2", scale_factor=1e-3, add_offset=2.0, _FillValue=-32000)
    assert whole_run(source, [(3, 3)])[0] == pytest.approx(RUN, abs=5e-4)


@pytest.mark.parametrize(
    "encoding", [{"_FillValue": -9999.0}, {"missing_value": -9999.0, "_FillValue": None}, {}]
)
def test_a_fill_value_is_refused_by_name(save, encoding):
    source = save(DATA.where(DATA.time != 0.5), **encoding)
    with pytest.raises(
        InputError, match=r"entry \(2, 1, 1\).*fill value (-9999|NaN)|snapshot 2 of 3 holds NaN"
    ):
        whole_run(source, [(3, 3)])


def test_what_netcdf_never_wrote_is_refused(save):
    with pytest.raises(InputError, match=r"fill value 9\.969"):
        whole_run(save(DATA.where(DATA.time < 2, 9.969209968386869e36).astype("f4")), [(3, 3)])


def test_labels_of_hdf5_axes_count_but_step_numbers_are_no_times(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["u"], file["step"] = RUN.T, [0, 10, 20]
        file["step"].make_scale()
        file["u"].dims[0].label, file["u"].dims[1].label = "Y", "X"
        file["u"].dims[2].attach_scale(file["step"])
    run, times = whole_run(Source(path), [(3, 3)])
    assert np.array_equal(run, RUN) and times is None


def test_a_file_for_each_step_keeps_its_names_and_its_time(tmp_path):
    for step in range(3):
        WRITERS["classic.nc"](DATA.isel(time=[step]).transpose("time", "y", "x"), tmp_path / f"{step}.nc")
    run, times = whole_run(Source(tmp_path / "*.nc"), [(3, 3)])
    assert np.array_equal(run, RUN) and times.tolist() == [0, 0.5, 2]


def test_a_damaged_classic_file_takes_little_memory(tmp_path):
    WRITERS["classic.nc"](DATA, path := tmp_path / "a.nc")
    assert read_damaged(path, lambda: whole_run(Source(path, "u"), [(3, 3)]), 100)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match="truncated"):
        whole_run(Source(path, "u"), [(3, 3)])
