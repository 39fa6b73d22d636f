"""VTK's XML formats: a rectilinear grid with raw binary data, and a collection over time."""

import math
import struct
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np
from numpy.typing import NDArray

from cem_dolfinx.flow.model import Grid
from cem_dolfinx.output.files import replacing

type Fields = Mapping[str, NDArray[Any]]

_TYPES = {"float64": "Float64", "float32": "Float32", "uint8": "UInt8"}


def write_grid(path: Path, grid: Grid, *, nodal: Fields, cellwise: Fields) -> None:
    """Write a `.vtr` file. Arrays are indexed like the grid; a vector has one more axis."""
    nodes = (*grid.nodes, np.zeros(1))[:3]
    extent = " ".join(f"0 {len(along) - 1}" for along in nodes)
    sections = {
        "PointData": {name: _as_rows(array, grid.dim) for name, array in nodal.items()},
        "CellData": {name: _as_rows(array, grid.dim) for name, array in cellwise.items()},
        "Coordinates": {name: along[:, None] for name, along in zip("xyz", nodes, strict=True)},
    }
    lines = [
        '<?xml version="1.0"?>',
        '<VTKFile type="RectilinearGrid" version="1.0" byte_order="LittleEndian"'
        ' header_type="UInt64">',
        f'<RectilinearGrid WholeExtent="{extent}"><Piece Extent="{extent}">',
    ]
    offset = 0
    # ParaView colours by the "Scalars": the nodal pressure, unless there is one by cell.
    by_cell = [("CellData", name) for name in cellwise if name.startswith("cell_")]
    shown_first = dict([*by_cell, *(("PointData", name) for name in nodal)][:1])
    for tag, arrays in sections.items():
        scalars = f" Scalars={quoteattr(shown_first[tag])}" if tag in shown_first else ""
        lines.append(f"<{tag}{scalars}>")
        for name, rows in arrays.items():
            lines.append(
                f'<DataArray Name={quoteattr(name)} type="{_TYPES[rows.dtype.name]}"'
                f' NumberOfComponents="{rows.shape[1]}" format="appended" offset="{offset}"/>'
            )
            offset += 8 + rows.nbytes
        lines.append(f"</{tag}>")
    lines += ["</Piece></RectilinearGrid>", '<AppendedData encoding="raw">', "_"]
    with replacing(path) as file:
        file.write("\n".join(lines).encode())
        for arrays in sections.values():
            for rows in arrays.values():
                file.write(struct.pack("<Q", rows.nbytes))
                file.write(rows.data)
        file.write(b"\n</AppendedData>\n</VTKFile>\n")


def write_collection(path: Path, members: Iterable[tuple[float, str]]) -> None:
    """Write a `.pvd` file from times and file names, which are relative to it."""
    lines = [
        '<?xml version="1.0"?>',
        '<VTKFile type="Collection" version="0.1"><Collection>',
        *(f'<DataSet timestep="{time!r}" file={quoteattr(name)}/>' for time, name in members),
        "</Collection></VTKFile>\n",
    ]
    with replacing(path) as file:
        file.write("\n".join(lines).encode())


def _as_rows(array: NDArray[Any], dim: int) -> NDArray[Any]:
    """One row for each node or cell, with `i` fastest."""
    rows = array.reshape(math.prod(array.shape[:dim]), -1, order="F")
    return np.ascontiguousarray(rows, dtype=array.dtype.newbyteorder("<"))
