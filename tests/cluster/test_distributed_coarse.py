"""Everything that uses coarse vectors gives the same, whether the ranks share them or not."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cem_dolfinx.case import channel_field
from cem_dolfinx.flow import (
    FlowModel,
    Fluid,
    Grid,
    MultiscaleSettings,
    Reservoir,
    Rock,
    Well,
    WellControl,
)

SETTINGS = MultiscaleSettings(coarse_cells=(6, 4), layers=1, global_loads=1)


def well(i, j, **control):
    return Well(f"{i} {j}", (slice(i, i + 1), slice(j, j + 1)), 0.1, (WellControl(**control),))


MODEL = FlowModel(
    Grid.uniform((30, 20), 20.0),
    Rock(1e-15 * channel_field((30, 20), contrast=1e4, seed=1), 0.2),
    Fluid(5e-3, 1e-8, 850.0, 2e7),
    2e7,
    (6e5,) * 4,
    boundary={"xmin": 2.05e7},
    wells=(well(25, 4, rate=-1e-5), well(12, 16, pressure=1.9e7)),
)


def results():
    on_root = MPI.COMM_WORLD.rank == 0
    run = Reservoir(MODEL if on_root else None).multiscale_run(SETTINGS, formulation="density")
    assert len(run.space.eigenvalues) == 24 * on_root
    rates = np.multiply.outer([1.0, -2.0], [[1e-5, 0.0]] * 4)
    found = {
        "placement": run.placement([well(20, 10, rate=-1e-5), well(3, 3, rate=1e-5)]).pressures,
        "scenarios": run.scenarios(well_rates=rates).well_pressures["25 4"],
        "function": run.space.basis_function(9, 2).x.array,
    }
    rock = replace(MODEL.rock, permeability_modulus=np.full((30, 20), 5e-7))
    run = Reservoir(replace(MODEL, rock=rock) if on_root else None).multiscale_run(SETTINGS)
    found["nonlinear"] = [report.well_pressures["25 4"] for report in run.finish()]
    return found | {"estimate": [0.0, run.summary()["estimated_energy_error"]]}


@pytest.mark.ranks(3)
def test_placement_scenarios_and_a_nonlinear_run(monkeypatch):
    whole = results()
    monkeypatch.setattr("cem_dolfinx.blocks.sharing.WHOLE_LIMIT", 0)
    for name, values in results().items():
        assert_allclose(values, whole[name], rtol=0, atol=1e-4 * np.ptp(whole[name]), err_msg=name)
