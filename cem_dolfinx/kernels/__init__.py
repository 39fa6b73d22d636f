"""Compile `kernels.c` on first use, with the compiler and the cache that FFCx uses."""

import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cffi
import dolfinx
import numpy as np

from cem_dolfinx.arrays import CsrArrays, Floats, Sparse
from cem_dolfinx.errors import SolverError

_SOURCE = Path(__file__).with_name("kernels.c")
_HEADER = Path(__file__).with_name("kernels.h")
_POINTERS = {
    np.dtype(np.float64): "double[]",
    np.dtype(np.float32): "float[]",
    np.dtype(np.int32): "int[]",
    np.dtype(np.int64): "int64_t[]",
}
_ffi = cffi.FFI()


def native_flags() -> list[str]:
    """Compiler flags for this processor, which also keep a shared cache from mixing them up."""
    if platform.machine() != "x86_64":
        return ["-O3"]
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    features = next((line for line in lines if line.startswith("flags")), "")
    return ["-O3", "-march=native", f"-DCPU_{hashlib.sha256(features.encode()).hexdigest()[:8]}"]


@functools.cache
def library() -> Any:
    """The compiled kernels. Ranks may race to build them: the file appears in one rename."""
    flags = [*native_flags(), "-fopenmp-simd", "-shared", "-fPIC"]
    digest = hashlib.sha256(
        _SOURCE.read_bytes() + _HEADER.read_bytes() + repr(flags).encode()
    ).hexdigest()[:16]
    cache = Path(dolfinx.jit.get_options()["cache_dir"])
    target = cache / f"cem_dolfinx_kernels_{digest}.so"
    if not target.exists():
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as scratch:
            built = Path(scratch) / target.name
            command = [*_compiler(), *flags, str(_SOURCE), "-o", str(built)]
            result = subprocess.run(command, capture_output=True, text=True, check=False)
            if result.returncode:
                raise SolverError(f"the patch kernels did not compile:\n{result.stderr}")
            built.replace(target)
    _ffi.cdef(_HEADER.read_text(), override=True)
    return _ffi.dlopen(str(target))


def _compiler() -> list[str]:
    for candidate in (os.environ.get("CC"), sysconfig.get_config_var("CC"), "cc"):
        if candidate and shutil.which(shlex.split(candidate)[0]):
            return shlex.split(candidate)
    raise SolverError("no C compiler was found: install gcc or clang, or name one in CC")


def call(name: str, *arguments: Any) -> Any:
    """Call a kernel. CFFI refuses an array of the wrong type, or one that is not contiguous."""
    return getattr(library(), name)(*map(_converted, arguments))


def bound(name: str, *first: Any) -> Callable[..., Any]:
    """A kernel with its first arguments given, for repeated calls."""
    kernel = functools.partial(getattr(library(), name), *map(_converted, first))
    return lambda *rest: kernel(*map(_converted, rest))


def _converted(argument: Any) -> Any:
    if isinstance(argument, np.ndarray):
        return _ffi.from_buffer(_POINTERS[argument.dtype], argument)
    return argument


def multiply(matrix: Sparse | CsrArrays, vectors: Floats) -> Floats:
    """A CSR matrix times a vector, or times the columns of an array."""
    arrays = matrix if isinstance(matrix, tuple) else csr_arrays(matrix)
    vectors = np.ascontiguousarray(vectors, dtype=np.float64)
    product = np.empty((len(arrays[0]) - 1, *vectors.shape[1:]))
    width = vectors.shape[1] if vectors.ndim > 1 else 1
    call("multiply", 0, len(product), *arrays, width, vectors, product)
    return product


def csr_arrays(matrix: Sparse) -> CsrArrays:
    """A CSR matrix in the types that the kernels take."""
    starts, columns = (a.astype(np.int32, copy=False) for a in (matrix.indptr, matrix.indices))
    return starts, columns, matrix.data
