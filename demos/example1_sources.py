"""The paper's Example 1: four injectors and a sink in a closed box, at contrast 1e4.

    mpiexec -n 2 python demos/example1_sources.py [--full]

The paper's field and rates are not published, so this is the same kind of problem on our own.
"""

from support import BAR, DAY, MILLIDARCY, OIL, column, compare, options_for

from cem_dolfinx.case import channel_field
from cem_dolfinx.flow import FlowModel, Grid, MultiscaleSettings, Rock, Source

options = options_for(__doc__, "example1").parse_args()
n, blocks = (64, 8) if options.full else (24, 4)

# Each source is a column of cells. The sink takes out what the four corners put in.
rate = 11 * n / DAY
injectors = [Source(column(i, j), rate) for i in (0, n - 1) for j in (0, n - 1)]
sink = Source(column(n // 2, n // 2), -4 * rate)

model = FlowModel(
    grid=Grid.uniform((n, n, n), 20.0),
    rock=Rock(channel_field((n, n, n), contrast=1e4, seed=1) * MILLIDARCY, porosity=0.2),
    fluid=OIL,
    initial_pressure=216 * BAR,
    step_sizes=(7 * DAY,) * 25,
    sources=(*injectors, sink),
)
compare(model, MultiscaleSettings(coarse_cells=(blocks,) * 3, modes=4, layers=2), options.out)
