"""Arrays from NumPy, MATLAB, HDF5 and SGeMS files. Headers are checked before data is unpacked."""

import importlib
import math
import os
import struct
import sys
import zipfile
from collections.abc import Callable, Collection
from pathlib import Path
from types import ModuleType
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from cem_dolfinx.case import limits
from cem_dolfinx.case.files import reporting_os_errors, require_file
from cem_dolfinx.case.messages import listed, suggest
from cem_dolfinx.errors import InputError

type ShapeCheck = Callable[[tuple[int, ...]], None]
type Reader = Callable[[Path, str | None, ShapeCheck], NDArray[Any]]

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_HDF5_OFFSETS = (0, 512, 1024, 2048)  # the signature may follow a user block
_SGEMS_SIGNATURE = bytes.fromhex("b211175d")
_SGEMS_MISSING = -9966699.0
_MATLAB_NUMBERS = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5")


def is_binary(path: Path) -> bool:
    return _reader_for(path) is not None or path.suffix.lower() in _SUFFIXES


def read_array(path: Path, key: str | None, check_shape: ShapeCheck) -> NDArray[np.float64]:
    reader = _reader_for(path)
    if reader is None:
        raise InputError(f"its contents are not those of a {path.suffix} file")
    try:
        return np.asarray(reader(path, key, check_shape), dtype=np.float64)
    except (InputError, ImportError, MemoryError):
        raise
    except Exception as error:  # on a damaged file, the libraries raise all kinds of errors
        raise InputError(f"the file is damaged or cut short ({error})") from error


def _reader_for(path: Path) -> Reader | None:
    require_file(path)
    with reporting_os_errors(path), path.open("rb") as stream:
        head = stream.read(_HDF5_OFFSETS[-1] + len(_HDF5_SIGNATURE))
    if head.startswith(npy_format.MAGIC_PREFIX):
        return _read_npy
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _read_npz
    if head.startswith(_SGEMS_SIGNATURE):
        return _read_sgems
    if any(head.startswith(_HDF5_SIGNATURE, offset) for offset in _HDF5_OFFSETS):
        return _read_matlab_hdf5 if head.startswith(b"MATLAB") else _read_hdf5
    return _read_matlab if head.startswith(b"MATLAB") and b"\0" in head else None


def choose_name(key: str | None, names: Collection[str]) -> str:
    if not names:
        raise InputError("it holds no arrays")
    if key is None and len(names) > 1:
        raise InputError(f"it holds several arrays, so give a key: {listed(names)}")
    if key is not None and key not in names:
        raise InputError(f"it has no array {key!r}; {suggest(key, names)}")
    return key or next(iter(names))


def _require_real(dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "biuf":
        raise InputError(f"the array holds {dtype.name} values, not real numbers")


def _read_npy(path: Path, key: str | None, check_shape: ShapeCheck) -> NDArray[Any]:
    if key is not None:
        raise InputError(f"a .npy file holds one array without a name; drop the key {key!r}")
    with path.open("rb") as stream:
        return _read_npy_stream(stream, check_shape)


def _read_npz(path: Path, key: str | None, check_shape: ShapeCheck) -> NDArray[Any]:
    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
        if "[Content_Types].xml" in members or "mimetype" in members:
            raise InputError("spreadsheets cannot be read; save the sheet as CSV")
        names = [name.removesuffix(".npy") for name in members if name.endswith(".npy")]
        with archive.open(f"{choose_name(key, names)}.npy") as stream:
            return _read_npy_stream(stream, check_shape)


def _read_npy_stream(stream: IO[bytes], check_shape: ShapeCheck) -> NDArray[Any]:
    if npy_format.read_magic(stream) == (1, 0):
        shape, _, dtype = npy_format.read_array_header_1_0(stream)
    else:
        # NumPy reads a header of up to 4 GB before it refuses it for its length.
        start = stream.tell()
        if int.from_bytes(stream.read(4), "little") > 2**16:
            raise InputError("the array's header is absurdly long")
        stream.seek(start)
        shape, _, dtype = npy_format.read_array_header_2_0(stream)
    _require_real(dtype)
    check_shape(shape)
    stream.seek(0)
    return npy_format.read_array(stream, allow_pickle=False)


def _read_matlab(path: Path, key: str | None, check_shape: ShapeCheck) -> NDArray[Any]:
    import scipy.io  # slow to import, and seldom needed

    variables = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(path)}
    name = choose_name(key, variables)
    shape, kind = variables[name]
    _require_matlab_numbers(name, kind)
    check_shape(shape)
    values: NDArray[Any] = scipy.io.loadmat(path, variable_names=[name])[name]
    _require_real(values.dtype)
    return _flatten_vector(values)


def _read_matlab_hdf5(path: Path, key: str | None, check_shape: ShapeCheck) -> NDArray[Any]:
    # MATLAB's column-major arrays appear in HDF5 with their axes reversed.
    return _flatten_vector(_read_hdf5(path, key, lambda shape: check_shape(shape[::-1])).T)


def _flatten_vector(values: NDArray[Any]) -> NDArray[Any]:
    """MATLAB has no flat arrays: it stores them as one row or one column."""
    return values.ravel() if values.ndim == 2 and 1 in values.shape else values


def _require_matlab_numbers(name: str, kind: str) -> None:
    if kind not in _MATLAB_NUMBERS:
        raise InputError(f"{name} is a MATLAB {kind}; save the field as a full numeric array")


def without_missing(values: NDArray[Any]) -> NDArray[Any]:
    """NaN in place of the numbers with which GSLIB and SGeMS mark a cell without a value."""
    return np.where((values == _SGEMS_MISSING) | (values <= -1e20), np.nan, values)


def _read_sgems(path: Path, key: str | None, check_shape: ShapeCheck) -> NDArray[Any]:
    """SGeMS's own format for a Cartesian grid, whose numbers are big-endian."""
    with path.open("rb") as stream:

        def numbers(layout: str) -> tuple[Any, ...]:
            return struct.unpack(f">{layout}", stream.read(struct.calcsize(f">{layout}")))

        def text() -> str:
            (length,) = numbers("I")
            return stream.read(min(length, 1000)).rstrip(b"\0").decode("latin-1")

        stream.seek(len(_SGEMS_SIGNATURE))
        kind, _, (version, nx, ny, nz, *_, count) = text(), text(), numbers("i3I6fI")
        if (kind, version) != ("Cgrid", 100):
            raise InputError("only SGeMS's plain Cartesian grids are read; export it as GSLIB")
        size = 4 * nx * ny * nz
        if not 0 < count * size <= require_file(path):
            raise EOFError(f"too short for {count} properties of {nx} x {ny} x {nz} cells")
        names = [text() for _ in range(count)]
        check_shape((nx, ny, nz))
        stream.seek(size * names.index(choose_name(key, names)), os.SEEK_CUR)
        values = np.frombuffer(stream.read(size), ">f4")
        return without_missing(values.reshape((nx, ny, nz), order="F"))


def import_h5py() -> ModuleType:
    """Import h5py bound to its own HDF5.

    The DOLFINx wheel puts another HDF5 among the process's global symbols, and a plain
    `import h5py` after it fails with "Not a datatype".
    """
    flags = sys.getdlopenflags()
    sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        return importlib.import_module("h5py")
    finally:
        sys.setdlopenflags(flags)


def _read_hdf5(path: Path, key: str | None, check_shape: ShapeCheck) -> NDArray[Any]:
    h5py = import_h5py()
    with h5py.File(path, "r", locking=False) as file:
        names: list[str] = []
        file.visit(names.append)  # follows hard links only, so it stays within this file
        names = [n for n in names if isinstance(file[n], h5py.Dataset) and not n.startswith("#")]
        name = choose_name(key and key.strip("/"), names)
        dataset = file[name]
        if dataset.is_virtual or dataset.external:
            raise InputError(f"{name} keeps its data in other files, which are not followed")
        if kind := dataset.attrs.get("MATLAB_class"):
            _require_matlab_numbers(name, kind.decode() if isinstance(kind, bytes) else kind)
        _require_real(dataset.dtype)
        check_shape(dataset.shape)
        limits.require_room(math.prod(dataset.chunks or ()), "values in one chunk")
        return np.asarray(dataset[()])
