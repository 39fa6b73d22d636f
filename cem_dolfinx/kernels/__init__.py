"""The hot loops, in C. Each `NAME.c` here is compiled, and `NAME.h` declares what Python may call.

CFFI reads those headers, so they hold no preprocessor lines. Other headers are for C alone.
"""

import functools
from collections.abc import Callable
from typing import Any

import cffi
import numpy as np

from cem_dolfinx.arrays import CsrArrays, Floats, Sparse
from cem_dolfinx.compiler import built_kernels, kernel_sources

_POINTERS = {
    np.dtype(np.float64): "double[]",
    np.dtype(np.float32): "float[]",
    np.dtype(np.int32): "int[]",
    np.dtype(np.int64): "int64_t[]",
}
_ffi = cffi.FFI()


@functools.cache
def library() -> Any:
    """The compiled kernels. `require_toolchain` has them built by one rank beforehand."""
    for source in kernel_sources():
        _ffi.cdef(source.with_suffix(".h").read_text(encoding="utf-8"), override=True)
    return _ffi.dlopen(str(built_kernels()))


def call(name: str, *arguments: Any) -> Any:
    """Call a kernel. CFFI refuses an array of the wrong type, or one that is not contiguous."""
    return getattr(library(), name)(*map(_converted, arguments))


def bound(name: str, *first: Any) -> Callable[..., Any]:
    """A kernel with its first arguments given, for repeated calls."""
    kernel = functools.partial(getattr(library(), name), *map(_converted, first))
    return lambda *rest: kernel(*map(_converted, rest))


def structure(name: str, **fields: Any) -> Any:
    """A pointer to a new C structure. The caller keeps the arrays in it alive."""
    library()
    return _ffi.new(f"{name} *", _converted(fields))


def _converted(argument: Any) -> Any:
    if argument is None:
        return _ffi.NULL
    if isinstance(argument, np.ndarray):
        return _ffi.from_buffer(_POINTERS[argument.dtype], argument)
    if isinstance(argument, dict):
        return {key: _converted(value) for key, value in argument.items()}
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
