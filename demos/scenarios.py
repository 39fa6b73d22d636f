"""One basis, then 1,000 rate schedules: how far may the pressures spread?

    mpiexec -n 2 python demos/scenarios.py [--full]

In the density formulation a step touches no fine-grid vector, so a scenario takes milliseconds.
"""

import time

import numpy as np
from matplotlib.figure import Figure
from support import BAR, DAY, MILLIDARCY, OIL, column, options_for, report

from cem_dolfinx.case import channel_field
from cem_dolfinx.flow import FlowModel, Grid, Reservoir, Rock, Well, WellControl

options = options_for(__doc__, "scenarios").parse_args()
cells = (64, 64, 64) if options.full else (40, 40, 6)
n, steps, step, count = cells[0], 25, 7 * DAY, 1000

places = {"I1": (2, 2), "I2": (2, n - 3), "I3": (n - 3, 2), "I4": (n - 3, n - 3)}
places["P1"] = n // 2, n // 2
planned = np.array([1, 1, 1, 1, -4]) * 10 * cells[2] / DAY
model = FlowModel(
    grid=Grid.uniform(cells, 20.0),
    rock=Rock(channel_field(cells, contrast=1e4, seed=5) * MILLIDARCY, porosity=0.2),
    fluid=OIL,
    initial_pressure=216 * BAR,
    step_sizes=(step,) * steps,
    wells=tuple(
        Well(name, column(*place), radius=0.1, controls=(WellControl(rate=rate),))
        for (name, place), rate in zip(places.items(), planned, strict=True)
    ),
    probes={"observer": column(n // 4, n // 2)},
)
reservoir = Reservoir(model)
run = reservoir.multiscale_run(formulation="density")

# Each well's rate wanders around its plan. The array is indexed [scenario, step, well].
walks = np.random.default_rng(0).normal(0, 0.06, (count, steps, len(places))).cumsum(axis=1)
rates = planned * np.exp(walks)
started = time.perf_counter()
result = run.scenarios(well_rates=rates)
seconds = time.perf_counter() - started

# Check the last scenario on the fine grid.
controls = {
    name: [WellControl(time=k * step, rate=rate) for k, rate in enumerate(schedule)]
    for name, schedule in zip(places, rates[-1].T, strict=True)
}
fine = reservoir.fine_run(formulation="density").rerun(well_controls=controls)
exact = np.array([each.well_pressures["P1"] for each in fine.finish()])
producer = result.well_pressures["P1"]

curves = {"Injector I1": result.well_pressures["I1"], "Producer P1": producer}
curves["Observer"] = result.probe_pressures["observer"]
figure, days = Figure(figsize=(13, 4), layout="constrained"), result.times / DAY
row = figure.subplots(1, 3)
for axes, (title, pressures) in zip(row, curves.items(), strict=True):
    for share in (98, 80, 50):
        low, high = np.percentile(pressures / BAR, [50 - share / 2, 50 + share / 2], axis=0)
        axes.fill_between(days, low, high, color="C0", alpha=0.25, linewidth=0)
    axes.plot(days, pressures[-1] / BAR, "C1", label="one scenario")
    axes.set(title=title, xlabel="Time (days)", ylabel="Pressure (bar)")
row[1].plot(days, exact / BAR, "k.", label="the same on the fine grid")
row[1].legend()
figure.suptitle(f"{count:,} rate schedules: the middle 50%, 80% and 98%")

numbers = {
    "scenarios": len(producer),
    "offline_seconds": run.summary()["offline_seconds"],
    "seconds_for_all_scenarios": seconds,
    "seconds_for_one_fine_run": fine.summary()["seconds"],
    "final_spread_bar": float(producer[:, -1].std() / BAR),
    "drawdown_error": float(np.abs(producer[-1] - exact).max() / np.abs(exact - 216 * BAR).max()),
}
report(options.out, numbers, figure)
