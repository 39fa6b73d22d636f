"""A year of gas storage under 1,000 schedules: how much gas comes back?

    mpiexec -n 2 python demos/gas_storage.py [--full]

Real gas is injected for six months and withdrawn for six, through four wells, in rock that closes
as its pressure falls. Each schedule draws the wells' pressures for each quarter. A few schedules
run in the multiscale space and train a reduced model, which runs all the others.
"""

import time

import numpy as np
from matplotlib.figure import Figure
from support import BAR, DAY, MILLIDARCY, column, options_for, report

from cem_dolfinx.case import channel_field
from cem_dolfinx.flow import FlowModel, Fluid, Grid, Reservoir, Rock, Well, WellControl

parser = options_for(__doc__, "gas_storage")
parser.add_argument("--count", type=int, default=1000, help="the number of schedules")
options = parser.parse_args()
cells = (64, 64, 32) if options.full else (48, 48)
n, step, count = cells[0], 365.25 / 12 * DAY, options.count

pressures = np.linspace(20, 260, 13)  # bar; a made-up gas, whose Z factor dips and rises again
z_factors = 1 - 1.4e-3 * pressures + 5e-6 * pressures**2
table = pressures * BAR, 0.62 * pressures / z_factors, 1.25e-5 * (1 + (pressures / 260) ** 1.5)
permeability = channel_field(cells, contrast=1e3, seed=4, background=0.05) * MILLIDARCY
modulus = np.where(permeability > permeability.min(), 1e-3, 4e-3) / BAR
places = {f"W{k + 1}": (n // 4 + k % 2 * n // 2, n // 4 + k // 2 * n // 2) for k in range(4)}
model = FlowModel(
    grid=Grid.uniform(cells, 20.0, thickness=30.0),
    rock=Rock(permeability, porosity=0.12, permeability_modulus=modulus),
    fluid=Fluid.from_table(np.transpose(table), 0.75, 150 * BAR),
    initial_pressure=150 * BAR,
    step_sizes=(step,) * 12,
    wells=tuple(
        Well(name, column(*place, len(cells)), 0.1, (WellControl(pressure=150 * BAR),))
        for name, place in places.items()
    ),
)
reservoir = Reservoir(model)
run = reservoir.multiscale_run()

# The array is indexed [scenario, step, well].
middles = np.array([200, 210, 100, 80])[:, None]
held = BAR * (middles + np.random.default_rng(0).uniform(-30, 30, (count, 4, 4))).repeat(3, axis=1)
started = time.perf_counter()
result = run.scenarios(well_pressures=held)
seconds = time.perf_counter() - started
rates = np.stack(list(result.well_rates.values()), axis=-1)

# Check one that the reduced model ran, on the fine grid.
checked = int(result.reduced.argmax())
controls = {
    name: [WellControl(time=k * step, pressure=value) for k, value in enumerate(schedule)]
    for name, schedule in zip(places, held[checked].T, strict=True)
}
fine = reservoir.fine_run().rerun(well_controls=controls)
exact = np.array([list(each.well_rates.values()) for each in fine.finish()])

stored = rates.sum(axis=2).cumsum(axis=1) * step / 1e6
withdrawn, months = stored[:, 5] - stored[:, -1], np.arange(1, 13)
figure = Figure(figsize=(11, 4), layout="constrained")
left, right = figure.subplots(1, 2)
for share in (98, 80, 50):
    low, high = np.percentile(stored, [50 - share / 2, 50 + share / 2], axis=0)
    left.fill_between(months, low, high, color="C0", alpha=0.25, linewidth=0)
left.plot(months, stored[checked], "C1", label="one schedule")
left.plot(months, exact.sum(axis=1).cumsum() * step / 1e6, "k.", label="the same on the fine grid")
left.set(xlabel="Month", ylabel="Gas added (million m³)", title="The middle 50%, 80% and 98%")
left.legend()
right.hist(withdrawn, bins=30)
right.set(xlabel="Gas withdrawn (million m³)", ylabel="Schedules")

numbers = {
    "scenarios": count,
    "multiscale_runs": int(np.sum(~result.reduced)),
    "largest_indicator": float(result.indicators.max()),
    "rate_error": float(np.abs(rates[checked] - exact).max() / np.abs(exact).max()),
    "mean_withdrawn_million_m3": float(withdrawn.mean()),
    "seconds_for_all_scenarios": seconds,
    "seconds_for_one_fine_run": fine.summary()["seconds"],
}
report(options.out, numbers, figure)
