"""The full model, a ROM and their difference, as pictures."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from liftrom.queries import Store
from liftrom.report.curves import largest_finished
from liftrom.store.catalog import Catalog

_MOST_PIXELS = 400


def _thinned(field: xr.DataArray, times: int) -> xr.DataArray:
    """What fits a picture: some times, and the middle slice in 3D."""
    if "z" in field.dims:
        field = field.isel(z=field.sizes["z"] // 2)
    steps = {
        d: slice(None, None, -(-n // (20_000 if d == "node" else _MOST_PIXELS)))
        for d, n in field.sizes.items()
    }
    chosen = np.unique(np.linspace(0, field.sizes["time"] - 1, times + 1).round().astype(int))
    return field.isel(steps | {"time": chosen[times == 3 :]}).compute(scheduler="synchronous")


def _draw(axes: Any, field: xr.DataArray, **colours: Any) -> Any:
    if "time" in field.dims:
        along = "x" if "x" in field.coords else "node"
        field = field.sortby(along)
        axes.set(xlabel=along, ylabel="time t")
        return axes.pcolormesh(field[along], field.time, field, rasterized=True, **colours)
    axes.set(xlabel="x", ylabel="y")
    if 1 / 3 < np.ptp(field.x.values) / (np.ptp(field.y.values) or 1) < 3:
        axes.set_aspect("equal")
    if "node" in field.dims:
        return axes.scatter(
            field.x, field.y, c=field, s=max(2, 30_000 / field.size), linewidths=0, rasterized=True, **colours
        )
    return axes.pcolormesh(field.x, field.y, field.T, rasterized=True, **colours)


def field_pictures(catalog: Catalog) -> Figure | None:
    if not (roms := largest_finished(catalog)):
        return None
    (rom, _), point, store = roms[0], catalog.runs[-1].point, Store(catalog.root)
    full = store.snapshots(point)
    reduced = store.fields(
        rom.method, rank=rom.rank, integrator=rom.integrator, deim_points=rom.deim_points, parameters=point
    )
    name, planar = str(next(iter(full.data_vars))), "y" in full.coords
    pair = [_thinned(dataset[name], 3 if planar else _MOST_PIXELS) for dataset in (full, reduced)]
    if "node" in full.dims and "z" in full.coords:
        depth = abs(pair[0].z - pair[0].z.median())
        pair = [field.isel(node=depth <= depth.quantile(0.15)) for field in pair]
    fields = [*pair, pair[1] - pair[0]]
    labels = [name, name, "difference"]
    if np.iscomplexobj(pair[0]):
        fields, labels = [abs(field) for field in fields], [f"|{label}|" for label in labels]
    moments = (
        [[field.isel(time=i) for field in fields] for i in range(pair[0].sizes["time"])]
        if planar
        else [fields]
    )
    figure = Figure(figsize=(12, 3.2 * len(moments)), layout="constrained")
    for row, (exact, approximate, difference) in zip(
        figure.subplots(len(moments), 3, squeeze=False), moments, strict=True
    ):
        when = f", t = {float(exact.time):g}" if planar else ""
        when += f", z = {float(exact.z):.2g}" if "z" in exact.coords and not exact.z.ndim else ""
        shared = {"vmin": float(exact.min()), "vmax": float(exact.max()), "cmap": "viridis"}
        reach = float(abs(difference).fillna(0).max()) or 1
        state = "diverged" if approximate.isnull().any() else f"r = {rom.rank}"
        for axes, field, title, label, colours in (
            (row[0], exact, "Full model", labels[0], shared),
            (row[1], approximate, f"{rom.method}, {state}", labels[1], shared),
            (row[2], difference, "Difference", labels[2], {"vmin": -reach, "vmax": reach, "cmap": "RdBu_r"}),
        ):
            figure.colorbar(_draw(axes, field, **colours), ax=axes, label=label)
            axes.set_title(title + when.replace(", ", "\n", 1))
    return figure
