"""Wells against OPM Flow, a finite-volume simulator with Peaceman's well model."""

import importlib.util

import numpy as np
import pytest
from opm_flow import BAR, DAY, MILLIDARCY, simulate

from cem_dolfinx.flow import FlowModel, Fluid, Grid, Reservoir, Rock, Well, WellControl


def test_well_pressures_in_smooth_heterogeneous_rock(cell, tmp_path):
    if not (importlib.util.find_spec("opm") and importlib.util.find_spec("opm.simulators")):
        pytest.skip("needs OPM Flow (opm-simulators)")
    cells, start = (41, 41, 4), 200 * BAR
    x, y, z = np.meshgrid(*((np.arange(n) + 0.5) / n for n in cells), indexing="ij")
    permeability = 100 * MILLIDARCY * np.exp(np.sin(5 * x) * np.cos(4 * y) + 0.5 * z)
    model = FlowModel(
        grid=Grid.uniform(cells, (20.0, 20.0, 5.0)),
        rock=Rock(permeability, 0.2, permeability_z=0.1 * permeability),
        fluid=Fluid(1e-3, 4.5e-9, 1000.0, start),
        initial_pressure=start,
        step_sizes=(DAY,) * 10,
        wells=(
            Well("I", cell(8, 9, None), 0.1, (WellControl(rate=300 / DAY),)),
            Well("P", cell(30, 28, None), 0.1, (WellControl(rate=-400 / DAY),), skin=1.0),
            Well("HELD", cell(10, 32, None), 0.1, (WellControl(pressure=190 * BAR),)),
        ),
    )
    theirs, reservoir = simulate(model, tmp_path).well_pressures, Reservoir(model)
    for run in (reservoir.fine_run(), reservoir.multiscale_run()):
        reports = run.finish()
        for name in ("I", "P"):
            ours = np.array([report.well_pressures[name] for report in reports])
            assert ours - start == pytest.approx(theirs[name] - start, rel=0.01)
