from pathlib import Path

import numpy as np

from cem_dolfinx.cli import main

# Each key in SI, metric and field units.
SPELLINGS = {
    "grid.cell_size": ("30.48 m", "3048 cm", "100 ft"),
    "grid.thickness": ("3.048 m", "304.8 cm", "10 ft"),
    "rock.permeability": ("9.869232667e-14 m^2", "0.1 D", "100 md"),
    "fluid.viscosity": ("0.002 Pa*s", "2 cP", "2 cp"),
    "fluid.compressibility": ("1.450377377e-9 1/Pa", "1.450377377e-4 1/bar", "1e-5 1/psi"),
    "fluid.reference_density": ("800.9231687 kg/m^3", "0.8009231687 g/cm3", "50 lb/ft3"),
    "fluid.reference_pressure": ("20684271.88 Pa", "206.8427188 bar", "3000 psia"),
    "initial.pressure": ("20684271.88 Pa", "206.8427188 bar", "3000 psia"),
    "boundary.xmin.pressure": ("21373747.61 Pa", "213.7374761 bar", "3100 psia"),
    "wells.0.radius": ("0.0762 m", "76.2 mm", "3 in"),
    "wells.0.rate": ("-1.840130728e-4 m^3/s", "-15.89872949 m3/day", "-100 stb/day"),
    "time.step": ("86400 s", "24 h", "1 day"),
}


def test_si_metric_and_field_units_give_one_answer(workdir):
    pressures = []
    for system in range(3):
        settings = [f"--set={key}={each[system]}" for key, each in SPELLINGS.items()]
        assert main(["run", "case.toml", "--method=fine", "--arrays", *settings]) == 0
        pressures.append(np.load(Path("results/case/pressure_fine.npy")))
    spread = np.ptp(pressures[0])
    assert spread > 1e6
    assert np.ptp(pressures, axis=0).max() < 1e-6 * spread
