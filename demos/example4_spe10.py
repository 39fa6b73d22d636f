"""The paper's Example 4: a pressure drop along the top 30 layers of SPE10, model 2.

    mpiexec -n 2 python demos/example4_spe10.py [--full] [--spe10 spe_perm.dat]

Without the path of your copy of SPE10, the rock is a seeded log-normal field of like spread.
"""

from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter
from support import BAR, DAY, MILLIDARCY, OIL, compare, options_for

from cem_dolfinx.case import read_field
from cem_dolfinx.flow import FlowModel, Grid, LinearPressure, MultiscaleSettings, Rock

parser = options_for(__doc__, "example4")
parser.add_argument("--spe10", type=Path, help="the SPE's spe_perm.dat, or a file with an array kx")
options = parser.parse_args()
cells, blocks = ((60, 220, 30), (10, 10, 10)) if options.full else ((20, 60, 10), (4, 8, 2))

if options.spe10:
    whole = read_field(options.spe10, "kx")
    millidarcy = whole[tuple(map(slice, cells))]
else:
    noise = gaussian_filter(np.random.default_rng(4).standard_normal(cells), sigma=(3, 5, 0.7))
    millidarcy = 20 * np.exp(2.5 * noise / noise.std())

model = FlowModel(
    grid=Grid.uniform(cells, 20.0),
    rock=Rock(millidarcy * MILLIDARCY, porosity=0.2),
    fluid=OIL,
    initial_pressure=LinearPressure(axis=1, lower=216 * BAR, upper=200 * BAR),
    step_sizes=(7 * DAY,) * 26,
    boundary={"ymin": 216 * BAR, "ymax": 200 * BAR},
)
compare(model, MultiscaleSettings(coarse_cells=blocks, modes=4, layers=2), options.out)
