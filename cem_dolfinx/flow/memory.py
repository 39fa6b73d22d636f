"""The memory that a run is expected to take. The factors are fitted to measured peaks."""

import numpy as np

from cem_dolfinx.arrays import Floats
from cem_dolfinx.flow.defaults import contrast, resolved_settings, step_factors
from cem_dolfinx.flow.model import FlowModel
from cem_dolfinx.flow.physics.laws import nonlinear_key
from cem_dolfinx.flow.settings import MultiscaleSettings
from cem_dolfinx.time_scales import krylov_poles

_PROGRAM, _DRAWING = 170e6, 70e6  # on each rank, and on rank 0 alone
_WHOLE_COARSE, _FACTORED_COARSE = 5000, 50_000  # unknowns, as in the engine
_LARGE_MESH = 2e6  # nodes, from which fewer loads get their correctors at once


def expected_memory(
    model: FlowModel, settings: MultiscaleSettings, method: str, *, ranks: int = 2
) -> int:
    """The peak in bytes, summed over so many ranks."""
    grid, share = model.grid, float(np.mean(model.rock.active))
    nodes = share * float(np.prod([n + 1.0 for n in grid.cells]))
    is_graph = model.scheme == "two-point"
    mesh = nodes * (500 * grid.dim if is_graph else 150 * grid.dim)
    stencil = 2 * grid.dim + 1 if is_graph else 3**grid.dim
    fine = 0.0 if method == "cem" else nodes * (500 + 125 * stencil)
    kept, passing = (
        (0.0, 0.0) if method == "fine" else _multiscale(model, settings, ranks, nodes, stencil)
    )
    return int(ranks * _PROGRAM + _DRAWING + mesh + kept + max(passing, fine + passing / 4))


def _multiscale(
    model: FlowModel, settings: MultiscaleSettings, ranks: int, nodes: float, stencil: int
) -> tuple[float, float]:
    """What stays, and the most that any stage takes beyond that."""
    grid, settings = model.grid, resolved_settings(model, settings)
    assert settings.layers is not None
    coarse, share = np.array(settings.coarse_cells, float), float(np.mean(model.rock.active))
    modes = _usual_modes(model) if settings.modes == "auto" else settings.modes
    copies, blocks = share * float(np.prod(grid.cells + coarse)), share * coarse.prod()
    size = 4 if contrast(model) < 1e6 and settings.preset != "paper" else 8
    basis = size * modes * _reach(coarse, settings.layers)

    drives, local = len(model.driven_cells) + len(model.boundary), 0.0
    if len(model.driven_cells) > settings.global_solves * settings.global_loads:
        drives = len(model.boundary) + 2
        local = 12 * len(model.driven_cells) * _reach(coarse, settings.layers + 1) / blocks
    drives *= settings.correctors
    factor = model.fluid.compressibility / (settings.time_scale or np.inf)
    correctors = local + 4 * size * drives * len(krylov_poles(factor, step_factors(model)))
    matrices = stencil * (16 + 6 * bool(model.wells))

    faces = min(np.log2(ranks) / grid.dim, 2.0)
    side = max((blocks / ranks) ** (1 / grid.dim), 1.0)
    halo = min((1 + faces * settings.layers / side) ** grid.dim, ranks)
    stages = [
        200 + halo * (30 * stencil + 55 * modes) - basis / 2,  # the patches, before the basis is in
        10 * stencil + 190 * min(drives, 4 if nodes > _LARGE_MESH else 8),  # the correctors
        110 * stencil if nonlinear_key(model) else 30 * stencil,  # the steps and their estimate
    ]

    unknowns, coupled = modes * blocks, modes * _reach(coarse, 2 * settings.layers)
    if unknowns <= _WHOLE_COARSE:
        solver = 36 * ranks * unknowns**2
    else:
        separator = 2 * settings.layers * modes * blocks ** (1 - 1 / grid.dim)
        entries = (
            min(1.5 * separator, unknowns / 2) if unknowns <= _FACTORED_COARSE else 3 * coupled
        )
        solver = unknowns * (60 * coupled + 10 * entries)
    return copies * (250 + matrices + basis + correctors) + solver, copies * max(stages)


def _usual_modes(model: FlowModel) -> float:
    """Rock that varies from cell to cell has more than that with a few distinct channels."""
    permeability = np.ravel(model.rock.permeability)
    is_rough = len(np.unique(permeability[:: len(permeability) // 1000 + 1])) > 10
    return 7.0 if is_rough and contrast(model) > 1e3 and model.grid.dim == 3 else 4.2


def _reach(coarse: Floats, layers: int) -> float:
    """The mean number of blocks in a patch."""
    depth = np.minimum(layers, coarse - 1)
    return float(np.prod(2 * depth + 1 - depth * (depth + 1) / coarse))
