"""Heads and drawdowns as pressures: p = ρ g (head + depth), and p = p at rest − ρ g drawdown."""

import numpy as np

from cem_dolfinx.case import Case
from cem_dolfinx.flow import FlowModel
from cem_dolfinx.flow.model import STANDARD_GRAVITY, cell_index
from cem_dolfinx.flow.physics.network import cell_centres
from cem_dolfinx.output.fields import active_cells


def pressure_of_a_metre(model: FlowModel) -> float:
    return model.fluid.reference_density * (model.gravity or STANDARD_GRAVITY)


def gauge_depths(case: Case) -> dict[str, float]:
    """Where each well's and probe's pressure holds: at 0 in a case of pressures without gravity."""
    model, heads = case.model, case.shown.heads
    names = [*model.probes, *(well.name for well in model.wells)]
    depths = dict.fromkeys(names, -heads.level if heads else 0.0)
    if model.gravity:
        centres, active = cell_centres(model.grid)[..., 2], active_cells(model)
        for name, box in model.probes.items():
            depths[name] = float(np.mean(centres[box][active[box]]))
        for well in model.wells:
            first = centres[cell_index(well.cells, model.grid)][:1].sum()
            depths[well.name] = float(first if well.datum_depth is None else well.datum_depth)
    return depths
