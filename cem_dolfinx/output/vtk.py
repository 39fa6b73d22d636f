"""VTK's XML formats: a grid with raw binary data, and a collection over time."""

import math
import os
import struct
from collections.abc import Iterable, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np
from numpy.typing import NDArray

from cem_dolfinx.flow.model import CellRange, CornerPointGrid, FlowModel, Grid
from cem_dolfinx.flow.physics import hexahedra
from cem_dolfinx.output.fields import active_cells
from cem_dolfinx.output.files import insert, replacing

type Fields = Mapping[str, NDArray[Any]]

_TYPES = {"float64": "Float64", "float32": "Float32", "uint8": "UInt8", "int32": "Int32"}
_FILE_END = b"</VTKFile>\n"
_COLLECTION_END = b"</Collection>" + _FILE_END
_HEXAHEDRON = 12
_CORNER_ORDER = [0, 4, 6, 2, 1, 5, 7, 3]  # VTK's, among the corners in the order of `np.ravel`


def suffix_for(model: FlowModel) -> str:
    return ".vtu" if isinstance(model.grid, CornerPointGrid) else ".vtr"


def write_grid(
    path: Path,
    model: FlowModel,
    *,
    nodal: Fields,
    cellwise: Fields,
    within: tuple[Grid, CellRange] | None = None,
) -> None:
    """Write a box, or the active ones of corner-point cells. `within` says where a piece lies.

    Arrays are indexed like the grid; a vector has one more axis.
    """
    grid = model.grid
    whole, box = within or (grid, _all_of(grid))
    sections = {
        "PointData": {name: _as_rows(array, grid.dim) for name, array in nodal.items()},
        "CellData": {name: _as_rows(array, grid.dim) for name, array in cellwise.items()},
    }
    if isinstance(grid, CornerPointGrid):
        kept, geometry = _hexahedra(model)
        sections["CellData"] = {name: rows[kept] for name, rows in sections["CellData"].items()}
        sections["CellData"]["ijk"] = _as_rows(
            np.mgrid[box].astype(np.int32).transpose(1, 2, 3, 0), 3
        )[kept]
        sections |= geometry
        counts = (
            f'NumberOfPoints="{len(geometry["Points"]["points"])}" NumberOfCells="{kept.sum()}"'
        )
        kind, opening = "UnstructuredGrid", f"><Piece {counts}>"
    else:
        along_axes = (
            x[part.start : part.stop + 1] for x, part in zip(whole.nodes, box, strict=True)
        )
        nodes, extent = (*along_axes, np.zeros(1))[:3], _extent(box)
        sections["Coordinates"] = {n: along[:, None] for n, along in zip("xyz", nodes, strict=True)}
        kind, opening = "RectilinearGrid", f' WholeExtent="{extent}"><Piece Extent="{extent}">'
    lines = [
        '<?xml version="1.0"?>',
        f'<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" header_type="UInt64">',
        f"<{kind}{opening}",
    ]
    offset = 0
    for tag, arrays in sections.items():
        lines.append(f"<{tag}{_scalars(tag, nodal, cellwise)}>")
        for name, rows in arrays.items():
            lines.append(
                f'<DataArray Name={quoteattr(name)} type="{_TYPES[rows.dtype.name]}"'
                f' NumberOfComponents="{rows.shape[1]}" format="appended" offset="{offset}"/>'
            )
            offset += 8 + rows.nbytes
        lines.append(f"</{tag}>")
    lines += [f"</Piece></{kind}>", '<AppendedData encoding="raw">', "_"]
    with replacing(path) as file:
        file.write("\n".join(lines).encode())
        for arrays in sections.values():
            for rows in arrays.values():
                file.write(struct.pack("<Q", rows.nbytes))
                file.write(rows.data)
        file.write(b"\n</AppendedData>\n</VTKFile>\n")


def write_index(
    path: Path, grid: Grid, pieces: list[tuple[CellRange, str]], *, nodal: Fields, cellwise: Fields
) -> None:
    """Write a `.pvtr` or `.pvtu` file. Any piece's fields tell their names and their types."""
    sections = {
        tag: {name: (a.dtype.name, math.prod(a.shape[grid.dim :])) for name, a in fields.items()}
        for tag, fields in (("PointData", nodal), ("CellData", cellwise))
    }
    if isinstance(grid, CornerPointGrid):
        sections["CellData"]["ijk"], sections["Points"] = ("int32", 3), {"points": ("float64", 3)}
        kind, opening, places = "PUnstructuredGrid", "", [""] * len(pieces)
    else:
        sections["Coordinates"] = dict.fromkeys("xyz", ("float64", 1))
        kind, opening = "PRectilinearGrid", f' WholeExtent="{_extent(_all_of(grid))}"'
        places = [f' Extent="{_extent(box)}"' for box, _ in pieces]
    lines = ['<?xml version="1.0"?>', f'<VTKFile type="{kind}" version="1.0">']
    lines.append(f'<{kind}{opening} GhostLevel="0">')
    for tag, arrays in sections.items():
        lines.append(f"<P{tag}{_scalars(tag, nodal, cellwise)}>")
        lines += [
            f'<PDataArray Name={quoteattr(name)} type="{_TYPES[dtype]}" NumberOfComponents="{n}"/>'
            for name, (dtype, n) in arrays.items()
        ]
        lines.append(f"</P{tag}>")
    lines += [f'<Piece{at} Source="{name}"/>' for at, (_, name) in zip(places, pieces, strict=True)]
    with replacing(path) as file:
        file.write("\n".join([*lines, f"</{kind}></VTKFile>\n"]).encode())


def write_collection(path: Path, members: Iterable[tuple[float, str]]) -> None:
    """Write a `.pvd` file from times and file names, which are relative to it."""
    with replacing(path) as file:
        file.write(
            b'<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1"><Collection>\n'
        )
        file.writelines(_member(time, name) for time, name in members)
        file.write(_COLLECTION_END)


def add_to_collection(path: Path, time: float, name: str) -> None:
    insert(path, _member(time, name), _COLLECTION_END)


def is_whole(path: Path) -> bool:
    """Whether a file is there, up to its last line."""
    try:
        with path.open("rb") as file:
            file.seek(-len(_FILE_END), os.SEEK_END)
            return file.read() == _FILE_END
    except OSError:
        return False


def _member(time: float, name: str) -> bytes:
    return f'<DataSet timestep="{time!r}" file={quoteattr(name)}/>\n'.encode()


def _all_of(grid: Grid) -> CellRange:
    return tuple(slice(0, count) for count in grid.cells)


def _extent(box: CellRange) -> str:
    return " ".join(f"{part.start} {part.stop}" for part in (*box, slice(0, 0))[:3])


def _scalars(tag: str, nodal: Fields, cellwise: Fields) -> str:
    """What ParaView colours by: the nodal pressure, unless there is one by cell."""
    by_cell = [
        ("CellData", name) for name in cellwise if name.startswith(("cell_", "pressure_", "head_"))
    ]
    shown_first = dict([*by_cell, *(("PointData", name) for name in nodal)][:1])
    return f" Scalars={quoteattr(shown_first[tag])}" if tag in shown_first else ""


@lru_cache(maxsize=1)
def _hexahedra(model: FlowModel) -> tuple[NDArray[np.bool_], dict[str, dict[str, NDArray[Any]]]]:
    """Which rows of a cell field are written, and the sections that describe their cells."""
    assert isinstance(model.grid, CornerPointGrid)
    active = active_cells(model).T
    corners = model.grid.corners.transpose(2, 1, 0, 3, 4, 5, 6)[active]
    if model.grid.map_axes:
        corners = model.grid.map_axes.on_map(corners)
    if np.linalg.det(np.stack([hexahedra.half_axes(corners, a) for a in range(3)], 1)).sum() < 0:
        corners = corners[:, :, ::-1]  # or else VTK would find the volumes negative
    listed = np.ascontiguousarray(corners.reshape(-1, 8, 3)[:, _CORNER_ORDER]).reshape(-1, 3)
    _, first, numbers = np.unique(
        listed.view("V24").ravel(), return_index=True, return_inverse=True
    )
    cells: dict[str, NDArray[Any]] = {
        "connectivity": numbers.astype(np.int32),
        "offsets": 8 * np.arange(1, len(corners) + 1, dtype=np.int32),
        "types": np.full(len(corners), _HEXAHEDRON, np.uint8),
    }
    columns = {name: values[:, None] for name, values in cells.items()}
    return active.ravel(), {"Points": {"points": listed[first]}, "Cells": columns}


def _as_rows(array: NDArray[Any], dim: int) -> NDArray[Any]:
    """One row for each node or cell, with `i` fastest."""
    rows = array.reshape(math.prod(array.shape[:dim]), -1, order="F")
    return np.ascontiguousarray(rows, dtype=array.dtype.newbyteorder("<"))
