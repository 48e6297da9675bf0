"""The variables in a file of any format. The content decides the format, and nothing is unpickled."""

import math
import re
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

from liftrom.readers.columns import table_array
from liftrom.readers.harwell_boeing import HEADER, parse_harwell_boeing
from liftrom.readers.hierarchies import hdf5_variables, zarr_variables
from liftrom.readers.labelled import Labelled
from liftrom.readers.matlab import matlab_variables
from liftrom.readers.matrix_market import BANNER, parse_matrix_market
from liftrom.readers.meshes import BY_SUFFIX, mesh_variables
from liftrom.readers.netcdf import netcdf_variables
from liftrom.readers.numpy_files import PICKLED, npy_variables, npz_variables
from liftrom.readers.petsc import SIGNATURES, petsc_variables
from liftrom.readers.steps import Opener, is_pattern, pattern_variables, pvd_variables
from liftrom.readers.tables import parse_table
from liftrom.readers.text import read_text
from liftrom.readers.triplets import FREEFEM, parse_freefem
from liftrom.readers.variables import FormatError, Variable, Variables, describe_shapes
from liftrom.readers.xdmf import xdmf_variables

_LISTED = 30


def _text_variables(path: Path, _: ExitStack) -> Variables:
    text = read_text(path, ascii_matters_only=True)
    if re.search(r"^# name: .*\n# type: ", text[:1000], re.MULTILINE):
        raise FormatError("it is in Octave's own text format. Save it with save -v7.")
    for mark, parse in (
        (BANNER, parse_matrix_market),
        (FREEFEM, parse_freefem),
        (HEADER, parse_harwell_boeing),
    ):
        if mark.search(text, endpos=2000):
            return {"": Variable(partial(parse, text))}

    def load(column: str | None = None) -> Labelled:
        return table_array(parse_table(text), column)

    return {"": Variable(load, column=load)}


def _mesh_format(path: Path, head: bytes) -> Opener | None:
    plain = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff")
    if head[0] > 127 and plain.startswith((b"$MeshFormat", b"# vtk DataFile")):
        raise FormatError(
            "this mesh begins with a byte-order mark. Save it as ASCII, or as UTF-8 without one."
        )
    if head.lstrip().startswith((b"$MeshFormat", b"$Comments")):
        return partial(mesh_variables, "gmsh")
    if head.startswith(b"# vtk DataFile"):
        return partial(mesh_variables, "vtk")
    if b"<Xdmf" in head:
        return xdmf_variables
    if vtk := re.search(rb"<VTKFile[^>]*?\stype\s*=\s*[\"'](\w+)", head):
        if vtk[1] == b"Collection":
            return partial(pvd_variables, _single_variables)
        if vtk[1] != b"UnstructuredGrid":
            raise FormatError(f"it is VTK's {vtk[1].decode()}. Save it as one unstructured grid, in a .vtu.")
        return partial(mesh_variables, "vtu")
    kind = BY_SUFFIX.get(path.suffix.lower())
    # A table of numbers may have any suffix.
    return partial(mesh_variables, kind) if kind and re.search(rb"[^-+.,;\deEdD\s]", head) else None


def _format(path: Path) -> Opener:
    if is_pattern(path):
        return partial(pattern_variables, _single_variables)
    if path.is_dir():
        return zarr_variables
    with path.open("rb") as file:
        head = file.read(2000)
    if not head:
        raise FormatError("it is empty.")
    if re.match(rb"\x80[\x02-\x05]", head):
        raise FormatError(PICKLED)
    if b"\x89HDF" in (head[:4], head[512:516]) or head.startswith(b"MATLAB 7.3 MAT-file"):
        return partial(mesh_variables, "med") if path.suffix.lower() == ".med" else hdf5_variables
    if re.match(rb"CDF[\x01\x02\x05]", head):
        return netcdf_variables
    if head.startswith(SIGNATURES):
        return petsc_variables
    if head.startswith(b"\x93NUMPY"):
        return npy_variables
    if head.startswith(b"PK\x03\x04"):
        return npz_variables
    # Version 4 has no signature.
    if head.startswith(b"MATLAB 5.0 MAT-file") or (path.suffix.lower() == ".mat" and b"\0" in head):
        return matlab_variables
    return _mesh_format(path, head) or _text_variables


def _single_variables(path: Path, stack: ExitStack) -> Variables:
    """Of one step of a series."""
    if getattr(opener := _format(path), "func", None) is pvd_variables:
        raise FormatError("it is itself a series.")
    return opener(path, stack)


def _choose(wanted: str | None, found: Variables, role: str) -> Variable:
    if not found:
        raise FormatError("it holds no numeric array.")
    if wanted:
        path = wanted.strip("/")
        # Julia's DataDrop wraps a dense array in a group.
        for name in (path, path.replace(".", "/"), f"{path}/matrix"):
            if name in found:
                return found[name]
        if list(found) == [""]:
            if column := found[""].column:
                return replace(found[""], load=partial(column, wanted))
            raise FormatError("it has no named variables. Leave `variable` out.")
    arrays = {name: v for name, v in found.items() if v.shape is None or math.prod(v.shape) != 1} or found
    fitting = [v for v in found.values() if role and v.role == role]
    fitting = fitting or [v for v in arrays.values() if not v.role] or list(arrays.values())
    if not wanted and len(fitting) == 1:
        return fitting[0]
    listed = [
        f"{name or '/'} ({describe_shapes(variable.shape or variable.load().shape)})"
        for name, variable in list(arrays.items())[:_LISTED]
    ]
    cause = f"it has no numeric variable {wanted}" if wanted else "it holds several variables"
    more = f" and {len(arrays) - _LISTED} more" * (len(arrays) > _LISTED)
    raise FormatError(f"{cause}. Set `variable` to one of: {', '.join(listed)}{more}.")


def find_variable(path: Path, wanted: str | None, stack: ExitStack, role: str = "") -> Variable:
    """Where none is named: the one with that role, or else the only one."""
    return _choose(wanted, _format(path)(path, stack), role)


def linked_files(path: Path, wanted: str | None) -> list[Path]:
    """The other files that hold a variable, or any variable if none is named."""
    opener = _format(path)
    if getattr(opener, "func", opener) not in (
        hdf5_variables,
        xdmf_variables,
        pvd_variables,
        pattern_variables,
    ):
        return []
    with ExitStack() as stack:
        found = opener(path, stack)
        variables = [_choose(wanted, found, "")] if wanted else found.values()
        files = [file.resolve() for variable in variables for file in variable.files()]
    return [file for file in dict.fromkeys(files) if file != path.resolve()]
