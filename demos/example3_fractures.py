"""The paper's Example 3: a pressure drop across a network of fractures.

    mpiexec -n 2 python demos/example3_fractures.py [--full]

The paper's network is not published, so this is the same kind of problem on our own.
"""

import numpy as np
from support import BAR, DAY, MILLIDARCY, OIL, compare, options_for

from cem_dolfinx.flow import FlowModel, Fracture, Grid, LinearPressure, MultiscaleSettings, Rock

options = options_for(__doc__, "example3").parse_args()
n, blocks, count = (32, 8, 14) if options.full else (20, 4, 8)

# A fracture is a rectangle of cell faces: its two corners agree along one axis.
random, fractures = np.random.default_rng(3), []
for number in range(count):
    extent = random.integers(n // 3, 2 * n // 3, size=3)
    extent[number % 3] = 0
    lower = random.integers(1, n - extent)
    corners = tuple(lower.tolist()), tuple((lower + extent).tolist())
    fractures.append(Fracture(*corners, aperture=5e-3, permeability=1e9 * MILLIDARCY))

model = FlowModel(
    grid=Grid.uniform((n, n, n), 20.0),
    rock=Rock(40 * MILLIDARCY, porosity=0.2),
    fluid=OIL,
    initial_pressure=LinearPressure(axis=0, lower=216 * BAR, upper=200 * BAR),
    step_sizes=(7 * DAY,) * 25,
    boundary={"xmin": 216 * BAR, "xmax": 200 * BAR},
    fractures=tuple(fractures),
)
compare(model, MultiscaleSettings(coarse_cells=(blocks,) * 3, modes=4, layers=2), options.out)
