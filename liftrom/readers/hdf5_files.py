"""Opening an HDF5 file, and following a dataset into the files that hold its values."""

import glob
from contextlib import suppress
from pathlib import Path
from typing import Any

from liftrom.readers.variables import FormatError

_DEEPEST = 8


def open_hdf5(path: Path) -> Any:
    """Without locks, which fail on many cluster file systems, unless this process holds some.

    HDF5 opens a file a second time, through a link too, only with the locking of the first time.
    """
    import h5py

    held = h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE)
    locks = any(file.get_access_plist().get_file_locking()[0] for file in held if file.valid)
    for locking in (None, True, "best-effort") * locks:
        with suppress(OSError):
            file = h5py.File(path, "r", locking=locking)
            if file.mode == "r+":  # Hashes and workers see only what is on the disk.
                file.flush()
            return file
    return h5py.File(path, "r", locking=False)


def _located(name: str, holder: Path) -> Path:
    """Where HDF5 looks for a file that another one names."""
    if name == ".":
        return holder
    places = (holder.parent / name, holder.parent / Path(name).name, Path(name))
    if not (found := next(filter(Path.is_file, places[:: 1 if Path(name).is_absolute() else 2]), None)):
        raise FormatError(f"its source file {name} is absent, so data is missing. Put it back.")
    return found


def _holds(source: Any, part: Any) -> bool:
    import h5py

    if not isinstance(source, h5py.Dataset):
        return False
    if part.src_space.get_select_type() == h5py.h5s.SEL_ALL:
        return bool(source.size >= part.vspace.get_select_npoints())
    last = part.src_space.get_select_bounds()[1]
    return all(index < size for index, size in zip(last, source.shape, strict=False))


def _is_unlimited(space: Any) -> bool:
    import h5py

    regular = space.get_select_type() == h5py.h5s.SEL_HYPERSLABS and space.is_regular_hyperslab()
    return regular and any(h5py.h5s.UNLIMITED in sizes for sizes in space.get_regular_hyperslab())


def _virtual_files(dataset: Any, depth: int) -> list[Path]:
    """HDF5 gives the fill value for whatever it does not find, without a word."""
    if depth > _DEEPEST:
        raise FormatError("its virtual datasets refer to each other in a loop.")
    holder, files, covered = Path(dataset.file.filename), list[Path](), 0
    for part in dataset.virtual_sources():
        if "%b" in part.file_name:
            pattern = glob.escape(str(holder.parent / part.file_name)).replace("%b", "[0-9]*")
            files, covered = files + sorted(map(Path, glob.glob(pattern))), dataset.size  # noqa: PTH207
            continue
        with open_hdf5(path := _located(part.file_name.replace("%%", "%"), holder)) as file:
            source, grows = file.get(part.dset_name), _is_unlimited(part.vspace)
            if source is None or not (grows or _holds(source, part)):
                raise FormatError(
                    f"it is a virtual dataset, and its source {part.dset_name} in {path.name} is absent "
                    "or too short, so data is missing. Save it again."
                )
            covered += source.size if grows else part.vspace.get_select_npoints()
            files += [path, *dataset_files(source, depth + 1)]
    if covered < dataset.size:
        raise FormatError(
            f"it is a virtual dataset with a source for only {covered} of its {dataset.size} entries, "
            "so data is missing. Map every part."
        )
    return files


def dataset_files(dataset: Any, depth: int = 0) -> list[Path]:
    """Its own file, and those that it points to. Refuses if a part is absent."""
    holder = Path(dataset.file.filename)
    if dataset.is_virtual:
        return [holder, *_virtual_files(dataset, depth)]
    if dataset.nbytes > 2**27 and not dataset.id.get_storage_size():
        raise FormatError("its values were never written, so data is missing.")
    return [holder, *(_located(name, holder) for name, _, _ in dataset.external or ())]
