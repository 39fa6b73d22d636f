"""FFCx's kernels for one cell, rewritten for four cells at once: one in each lane of a vector.

That saves a tenth to a fifth of a residual's time on hexahedra, and half on tetrahedra and in the
two-point scheme. A parallelepiped's geometry is taken at one quadrature point only.
A kernel with a line that is not understood stays as FFCx made it.
"""

import re
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import cffi
from dolfinx import fem

from cem_dolfinx.clock import untimed
from cem_dolfinx.compiler import Library, build_together, processor_features
from cem_dolfinx.errors import SolverError
from cem_dolfinx.parallel import on_root

LANES = 4
LEAST_CELLS = 20_000  # of a mesh that repays the second compilation
_LONGEST = 20_000  # lines of a kernel, beyond which that takes too long
_ffi = cffi.FFI()
_HEAD = """#include <math.h>
#include "lanes.h"
#define EACH _Pragma("omp simd") for (int lane = 0; lane < LANES; lane++)
static const lanes zero;
/* Liquids and rock have small exponents. There ten terms are exact to rounding. */
static inline __attribute__((always_inline)) lanes exp_in_lanes(lanes x) {
  const lanes s = x * x;
  if (__builtin_ia32_movmskpd256((lanes)(s < 0.01)) == 15) {
    const lanes tail = (1. / 720 + x * (1. / 5040)) + s * (1. / 40320 + x * (1. / 362880));
    return 1 + (x + s * ((0.5 + x * (1. / 6)) + s * ((1. / 24 + x * (1. / 120)) + s * tail)));
  }
  EACH x[lane] = exp(x[lane]);
  return x;
}
"""
_INPUTS = "w", "coordinate_dofs"
_KERNEL = re.compile(r"^void tabulate_tensor_(\w+)\([^)]*\)\n\{\n(.*?)\n\}\n\n(?=\w)", re.M | re.S)
_TABLE = re.compile(r"^\s*static const [^;]*;$", re.M)
_STRUCTURE = re.compile(r"|[{}]|//.*|for \(int \w+ = \d+; \w+ < \d+; \+\+\w+\)")
_ARRAY = re.compile(r"double (\w+)(\[\d+\])+( = \{+0(\.0)?\}+)?;")
_STATEMENT = re.compile(r"(double |bool )?(\w+(?:\[[^\]]*\])*) (\+?=) ([^;{}]*);")
_OPERAND = re.compile(r"\b([A-Za-z_]\w*)(?:\[[^\]]*\])*")
_NOT_ARITHMETIC = re.compile(r"\w\(|[?<>=!&|]")
_EXPONENTIAL = re.compile(r"exp\((\w+)\)")
_LISTED = re.compile(r"ufcx_integral\* form_integrals_\w+\[\d+\] = \{([^}]*)\}")
_AT_POINT = re.compile(r"^( *J\d*_c\d+ \+= coordinate_dofs.*)\[iq\]", re.M)


class InLanes(NamedTuple):
    """The addresses of a kernel, for `integrate`. 0 stands for none."""

    general: int = 0
    affine: int = 0


def kernels_in_lanes(form: fem.Form, flags: Sequence[str]) -> dict[int, InLanes]:
    """For a form's cell integrals, by their places in its list of integrals. Collective."""
    mesh = form.mesh
    comm, dim = mesh.comm, mesh.topology.dim
    is_large = mesh.topology.index_map(dim).size_global >= LEAST_CELLS
    if not (is_large and comm.allreduce(b"avx2" in processor_features(), MPI.LAND)):
        return {}
    has_corners = dim > 1 and mesh.geometry.dofmaps[0].shape[1] == 2**dim
    has_corners &= mesh.topology.cell_type.name in ("quadrilateral", "hexahedron")
    with untimed():
        source = Path(form.module.__file__).with_name(f"{form.module.__name__}.c")
        code, names = on_root(comm, lambda: _code(source, has_corners))
        if not names:
            return {}
        header = Path(__file__).with_name("lanes.h").read_bytes()
        library = Library({"lanes.h": header, "form.c": code.encode()}, flags)
        try:
            build_together(comm, library.built, library.path)
        except SolverError:  # on all ranks, as with a compiler that has no vector types
            return {}
    return {
        place: InLanes(*(_address(library.path, each) for each in functions))
        for place, functions in names.items()
    }


@cache
def _opened(library: Path) -> Any:
    return _ffi.dlopen(str(library))


@cache
def _address(library: Path, function: str) -> int:
    _ffi.cdef(f"void {function}(void);", override=True)
    return int(_ffi.cast("uintptr_t", getattr(_opened(library), function)))


def _code(source: Path, has_corners: bool) -> tuple[str, dict[int, list[str]]]:
    """The C code, and by the integrals' places the functions for `InLanes`."""
    whole = source.read_text(errors="replace") if source.exists() else ""
    listed = _LISTED.search(whole)
    order = re.findall(r"&(\w+)", listed[1]) if listed else []
    inputs = ", ".join(f"const lanes *restrict {name}" for name in _INPUTS)
    code, found = _HEAD, {}
    for name, body in _KERNEL.findall(whole):
        if "entity_local_index" in body or "quadrature_permutation" in body:
            continue
        tables, rest = _TABLE.findall(body), _TABLE.sub("", body)
        versions = {name: rest}
        if has_corners:
            versions[f"affine_{name}"] = _AT_POINT.sub(r"\1[0]", rest)
        lines = {function: list(_rewritten(each)) for function, each in versions.items()}
        if None in lines[name] or len(lines[name]) > _LONGEST:
            continue
        found[name] = list(lines)
        for function, each in lines.items():
            head = f"void {function}(lanes *restrict A, {inputs}, const double *restrict c) {{"
            code += "\n".join([head, *tables, *map(str, each), "}\n"])
    return code, {place: found[name] for place, name in enumerate(order) if name in found}


def _rewritten(body: str) -> Iterator[str | None]:
    vectors = {"A", *_INPUTS}
    for line in map(str.strip, body.splitlines()):
        if _STRUCTURE.fullmatch(line):
            yield line
        elif array := _ARRAY.fullmatch(line):
            vectors.add(array[1])
            yield line.replace("double", "lanes", 1)
        elif statement := _STATEMENT.fullmatch(line):
            kind, target, operator, value = statement.groups()
            declaration = f"lanes {target}; " if kind else ""
            if kind:
                vectors.add(target)
            if (power := _EXPONENTIAL.fullmatch(value)) and power[1] in vectors:
                yield f"{declaration}{target} {operator} exp_in_lanes({power[1]});"
            elif _NOT_ARITHMETIC.search(value):  # a truth value becomes 0 or 1
                value = _OPERAND.sub(lambda at: at[0] + "[lane]" * (at[1] in vectors), value)
                yield f"{declaration}EACH {target}[lane] {operator} {value};"
            else:  # less zero, a scalar becomes a vector
                yield f"{declaration}{target} {operator} ({value}) - zero;"
        else:
            yield None
