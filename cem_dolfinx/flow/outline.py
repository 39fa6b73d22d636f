"""Only rank 0 holds a model's cell arrays. The others have its outline, and ask for a share."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NoReturn

from mpi4py import MPI

import numpy as np

from cem_dolfinx.flow.model import CellRange, CornerPointGrid, FlowModel, Grid
from cem_dolfinx.messages import only_on_root


class OnRankZero:
    """Stands for an array. It has no values, so that none can be taken for the true ones."""

    def __array__(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("only rank 0 holds this array of the model")


ON_RANK_ZERO: Any = OnRankZero()


def made_on_root(comm: MPI.Comm, make: Callable[[], FlowModel]) -> FlowModel:
    """The model on rank 0, and its outline on the others. Collective."""
    model: FlowModel | None = only_on_root(comm, make)
    shared: FlowModel = comm.bcast(model and outline(model))
    return model or shared


def outline(model: FlowModel) -> FlowModel:
    def stripped(holder: Any) -> dict[str, Any]:
        return {name: ON_RANK_ZERO for name, v in vars(holder).items() if isinstance(v, np.ndarray)}

    grid = model.grid
    if isinstance(grid, CornerPointGrid):
        grid = replace(
            grid,
            connections=ON_RANK_ZERO,
            following_rock=grid.following_rock and ON_RANK_ZERO,
            faults=dict.fromkeys(grid.faults, ON_RANK_ZERO),
            regions=dict.fromkeys(grid.regions, ON_RANK_ZERO),
            **stripped(grid),
        )
    rock = replace(model.rock, **stripped(model.rock))
    return replace(model, grid=grid, rock=rock, **stripped(model))


def cropped(model: FlowModel, box: CellRange) -> FlowModel:
    """The outline, with the rock and the cells' shapes in a box: enough to draw it."""
    grid, bare = model.grid, outline(model)
    spacing = tuple(widths[part] for widths, part in zip(grid.spacing, box, strict=True))
    piece: Grid = replace(bare.grid, spacing=spacing)
    if isinstance(grid, CornerPointGrid):
        assert isinstance(piece, CornerPointGrid)
        piece = replace(piece, corners=grid.corners[box].copy())
    rock = {
        name: values[box].copy() for name, values in vars(model.rock).items() if np.ndim(values)
    }
    return replace(bare, grid=piece, rock=replace(model.rock, **rock))
