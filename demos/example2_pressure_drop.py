"""The paper's Example 2: a pressure drop across channels and inclusions, at contrast 1e4.

    mpiexec -n 2 python demos/example2_pressure_drop.py [--full]

The paper's field is not published, so this is the same kind of problem on our own.
"""

from support import BAR, DAY, MILLIDARCY, OIL, compare, options_for

from cem_dolfinx.case import channel_field
from cem_dolfinx.flow import FlowModel, Grid, LinearPressure, MultiscaleSettings, Rock

options = options_for(__doc__, "example2").parse_args()
n, blocks = (64, 8) if options.full else (24, 4)

model = FlowModel(
    grid=Grid.uniform((n, n, n), 20.0),
    rock=Rock(channel_field((n, n, n), contrast=1e4, seed=2) * MILLIDARCY, porosity=0.2),
    fluid=OIL,
    initial_pressure=LinearPressure(axis=0, lower=216 * BAR, upper=200 * BAR),
    step_sizes=(7 * DAY,) * 25,
    boundary={"xmin": 216 * BAR, "xmax": 200 * BAR},  # the other faces are closed
)
compare(model, MultiscaleSettings(coarse_cells=(blocks,) * 3, modes=4, layers=2), options.out)
