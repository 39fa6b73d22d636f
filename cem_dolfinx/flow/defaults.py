"""Multiscale settings that follow the grid, the rock and the steps."""

from dataclasses import replace

import numpy as np

from cem_dolfinx.arrays import Floats
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.model import FlowModel
from cem_dolfinx.flow.physics.forcing import change_times
from cem_dolfinx.flow.settings import MultiscaleSettings
from cem_dolfinx.time_scales import STEPS_PER_TIME_SCALE, step_parts

_BLOCK_SIDE = {2: (4, 10), 3: (4, 8)}  # cells along a block: on a small grid, and on a large one
_BLOCKS_WANTED = {2: 256, 3: 512}
_MOST_BLOCKS = 1200  # in 3-D, blocks grow to 10 cells a side to stay within so many
_HIGH_CONTRAST = 1e5
_LARGE_3D = 100_000  # cells from which a second layer costs more than its accuracy is worth
_LARGE_GRAPH = 5_000  # the same for the two-point scheme, whose fine step is cheaper


def resolved_settings(model: FlowModel, settings: MultiscaleSettings) -> MultiscaleSettings:
    """The settings, with a value for `coarse_cells`, `layers` and `time_scale`."""
    cells, paper = model.grid.cells, settings.preset == "paper"
    coarse = tuple(settings.coarse_cells or _coarse_cells(model))
    if len(coarse) != len(cells) or not all(
        1 <= m <= n for m, n in zip(coarse, cells, strict=True)
    ):
        raise InputError(f"multiscale.coarse_cells: {coarse} does not fit a grid of {cells} cells")
    if settings.tolerance is not None and not 0 < settings.tolerance < 1:
        raise InputError(f"multiscale.tolerance: {settings.tolerance} is not between 0 and 1")
    if not 0 < settings.bulk <= 1:
        raise InputError(f"multiscale.bulk: {settings.bulk} is not above 0 and at most 1")
    if settings.lifting not in ("patches", "linear"):
        raise InputError(
            f'multiscale.lifting: expected "patches" or "linear", got {settings.lifting!r}'
        )
    time_scale = settings.time_scale or STEPS_PER_TIME_SCALE * float(np.median(model.step_sizes))
    return replace(
        settings,
        coarse_cells=coarse,
        modes=4 if paper and settings.modes == "auto" else settings.modes,
        layers=_layers(model, paper) if settings.layers is None else settings.layers,
        time_scale=None if paper else time_scale,
        correctors=settings.correctors and not paper,
    )


def step_factors(model: FlowModel) -> list[float]:
    """The mass factor c / dt with which each step ends: a change of control may cut it short."""
    starts, breaks = np.cumsum([0.0, *model.step_sizes[:-1]]).tolist(), change_times(model)
    return [
        model.fluid.compressibility / step_parts(start, size, breaks)[-1][1]
        for start, size in zip(starts, model.step_sizes, strict=True)
    ]


def estimator_is_cheap(model: FlowModel, settings: MultiscaleSettings) -> bool:
    """Whether the estimator adds less than a third to a Newton run. Its cost grows with H / h."""
    assert settings.coarse_cells is not None
    side = np.prod(np.divide(model.grid.cells, settings.coarse_cells)) ** (1 / model.grid.dim)
    return bool(len(model.step_sizes) >= (2 if model.grid.dim == 2 else 4) * side)


def contrast(model: FlowModel) -> float:
    """The largest permeability over the smallest positive one, in active cells."""
    values = _permeabilities(model)
    if not values.size:
        return 1.0
    width = min(float(widths.min()) for widths in model.grid.spacing)
    fractures = [f.permeability * f.aperture / width for f in model.fractures]
    return float(max([values.max(), *fractures]) / values.min())


def crossing_ease(model: FlowModel) -> Floats:
    """For each axis, the root of a typical permeability over the width of a cell.

    With elements, that lies between the geometric and the arithmetic mean: shale that is far
    tighter across than along carries no flow, and would ask for blocks of two or three layers.
    """
    grid = model.grid
    ease = np.ones(grid.dim)
    for axis in range(grid.dim):
        permeability = np.asarray(model.rock.permeability_along(axis))
        positive = permeability[permeability > 0]
        typical = np.exp(np.log(positive).mean()) if positive.size else 1e-30
        if model.scheme == "elements" and positive.size:
            typical = np.sqrt(typical * positive.mean())
        ease[axis] = np.sqrt(typical) / grid.spacing[axis].mean()
    return ease


def _permeabilities(model: FlowModel) -> Floats:
    permeability, active = np.broadcast_arrays(model.rock.permeability, model.rock.active)
    return np.asarray(permeability[(permeability > 0) & active.astype(bool)])


def _layers(model: FlowModel, paper: bool) -> int:
    if paper:
        return 4
    high = contrast(model) > _HIGH_CONTRAST
    if model.grid.dim == 2:
        return 2 + high
    if model.scheme == "two-point":
        return 2 if np.prod(model.grid.cells) < _LARGE_GRAPH else 1
    # What asks for layers is how far channels stand out, not the tail of the tightest cells.
    values = _permeabilities(model)
    high = high and bool(contrast(model) * values.min() > _HIGH_CONTRAST * np.median(values))
    return 2 if high or np.prod(model.grid.cells) < _LARGE_3D else 1


def _coarse_cells(model: FlowModel) -> tuple[int, ...]:
    """Blocks that are about as hard to cross along each axis."""
    grid, cells = model.grid, np.array(model.grid.cells)
    wanted, narrowest = _BLOCKS_WANTED[grid.dim], 0.5
    if model.scheme == "two-point" and grid.dim == 3:
        wanted, narrowest = wanted // 4, 0.7
    side = np.clip((cells.prod() / wanted) ** (1 / grid.dim), *_BLOCK_SIDE[grid.dim])
    longest = 2.0
    if model.scheme == "elements" and grid.dim == 3:
        side, longest = max(side, min((cells.prod() / _MOST_BLOCKS) ** (1 / 3), 10)), 4.0
    ease = crossing_ease(model)
    shape = np.clip(
        ease / np.exp(np.log(ease[cells > 1]).mean() if (cells > 1).any() else 0),
        narrowest,
        longest,
    )
    return tuple(int(n) for n in np.clip(np.round(cells / np.maximum(side * shape, 3)), 1, cells))
