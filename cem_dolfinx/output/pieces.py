"""A field that each rank writes its own piece of, and the index that makes them one grid."""

import re
from dataclasses import dataclass
from pathlib import Path

from cem_dolfinx.flow.model import CellRange, FlowModel, Grid
from cem_dolfinx.output.folder import PIECES
from cem_dolfinx.output.vtk import Fields, suffix_for, write_grid, write_index

MOST_CELLS = 1_500_000  # of a model that rank 0 writes alone, unless `output.pieces` says otherwise


@dataclass(frozen=True)
class Piece:
    """`model` is that of this rank's box. Only rank 0 needs the `boxes` of all."""

    folder: Path
    rank: int
    grid: Grid  # the whole one
    box: CellRange
    model: FlowModel
    boxes: list[CellRange]

    def write(self, index: Path, *, nodal: Fields, cellwise: Fields) -> None:
        """Write this rank's piece; and on rank 0, the index."""
        name = index.stem + suffix_for(self.model)
        if _has_cells(self.box):
            path = folder_of(self.folder, self.rank) / name
            path.parent.mkdir(parents=True, exist_ok=True)
            write_grid(
                path, self.model, nodal=nodal, cellwise=cellwise, within=(self.grid, self.box)
            )
        if self.rank == 0:
            index.parent.mkdir(exist_ok=True)
            up = Path(*[".."] * len(index.parent.relative_to(self.folder).parts))
            sources = [
                (box, (folder_of(up, rank) / name).as_posix())
                for rank, box in enumerate(self.boxes)
                if _has_cells(box)
            ]
            write_index(index, self.grid, sources, nodal=nodal, cellwise=cellwise)


def folder_of(results: Path, rank: int) -> Path:
    return results / PIECES / f"{rank:05d}"


def index_of(path: Path) -> Path:
    """The name of a grid's file, if it is written in pieces."""
    return path.with_suffix(f".p{path.suffix[1:]}")


def files_of(index: Path) -> list[Path]:
    """An index and its pieces."""
    text = index.read_text(encoding="utf-8") if index.is_file() else ""
    return [index, *(index.parent / name for name in re.findall(r'Source="(.*?)"', text))]


def _has_cells(box: CellRange) -> bool:
    return all(part.start < part.stop for part in box)
