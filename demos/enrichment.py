"""Accuracy on request: adaptive against uniform enrichment, on a field with wells.

    mpiexec -n 2 python demos/enrichment.py [--full] [--correctors] [--bulk 0.8]

Unless asked for, the space has no correctors, so enrichment has to find the wells by itself. Each
point of the figure is a run with one tolerance.
"""

import numpy as np
from matplotlib.figure import Figure
from support import BAR, DAY, MILLIDARCY, OIL, column, options_for, report

from cem_dolfinx.case import channel_field
from cem_dolfinx.flow import (
    ErrorNorms,
    FlowModel,
    Grid,
    MultiscaleSettings,
    Reservoir,
    Rock,
    Well,
    WellControl,
)

parser = options_for(__doc__, "enrichment")
parser.add_argument("--correctors", action="store_true", help="start with the wells' correctors")
parser.add_argument(
    "--bulk", type=float, default=MultiscaleSettings().bulk, help="the part to mark"
)
options = parser.parse_args()
n, steps = (200, 10) if options.full else (100, 3)
loosest = 1e-2 if options.correctors else 1e-1
tolerances = [loosest * part for part in (1, 0.3, 0.1, 0.03, 0.01)]

model = FlowModel(
    grid=Grid.uniform((n, n), 20.0, thickness=10.0),
    rock=Rock(channel_field((n, n), contrast=1e4, seed=6) * MILLIDARCY, porosity=0.2),
    fluid=OIL,
    initial_pressure=216 * BAR,
    step_sizes=(7 * DAY,) * steps,
    wells=(
        Well("I1", column(n // 7, n // 6, dim=2), 0.1, (WellControl(rate=15 / DAY),)),
        Well("I2", column(n - n // 6, n // 3, dim=2), 0.1, (WellControl(pressure=240 * BAR),)),
        Well("P1", column(n // 2 + 3, n - n // 4, dim=2), 0.1, (WellControl(rate=-30 / DAY),)),
    ),
)
reservoir = Reservoir(model)
first_fine_run = reservoir.fine_run(formulation="density")


def measured(tolerance: float, bulk: float) -> tuple[int, float, float]:
    """The functions added over the whole run, the estimated error and the true one."""
    settings = MultiscaleSettings(
        coarse_cells=(n // 10, n // 10),
        correctors=options.correctors,
        tolerance=tolerance,
        bulk=bulk,
    )
    run = reservoir.multiscale_run(settings, formulation="density")
    fine, errors = first_fine_run.rerun(), ErrorNorms(reservoir)
    for _ in model.step_sizes:
        run.advance()
        fine.advance()
        errors.add(run, fine)
    summary = run.summary()
    added = sum(each["added"] for each in summary["enrichment"])
    return added, summary["estimated_energy_error"], errors.summary()["energy"]


figure = Figure(figsize=(7, 5), layout="constrained")
axes, curves = figure.subplots(), {}
for name, bulk, colour in (("adaptive", options.bulk, "C0"), ("uniform", 1.0, "C1")):
    added, estimates, errors = np.transpose([measured(each, bulk) for each in tolerances]).tolist()
    curves[name] = {"added": added, "estimates": estimates, "errors": errors}
    axes.loglog(added, errors, "o-", color=colour, label=f"{name}: error")
    axes.loglog(added, estimates, "x--", color=colour, label=f"{name}: estimate")
axes.set(xlabel="Functions added over the run", ylabel="Relative energy error")
axes.legend()

# At each error that uniform enrichment reached, read off what adaptive marking needs.
adaptive, uniform = ({key: np.log(v[::-1]) for key, v in c.items()} for c in curves.values())
needed = np.interp(uniform["errors"], adaptive["errors"], adaptive["added"], left=np.nan)
ratios = np.exp(needed - uniform["added"])
numbers = {"largest_adaptive_over_uniform": float(np.nanmax(ratios)), "tolerances": tolerances}
report(options.out, numbers | curves, figure)
